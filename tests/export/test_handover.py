"""What an exported file says of itself, what is refused, and the command."""

import json
import math
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from exported import BOX, case, compiled, fitted, hill, imported, points_for, ringing, told, uniform

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
INPUTS = st.one_of(
    st.builds(
        lambda low, width: gs.Real(low, low + width), st.floats(-1e6, 1e6), st.floats(1, 1e3)
    ),
    st.builds(lambda low: gs.Real(low, 50 * low, log=True), st.floats(1e-12, 1e9)),
    st.builds(lambda low, log: gs.Integer(low, low + 9, log), st.integers(1, 99), st.booleans()),
    st.builds(lambda low: gs.Real(low, low + 7, periodic=True), st.floats(-9, 9)),
    st.builds(
        gs.Levels, st.lists(st.integers(1, 99), min_size=2, max_size=4, unique=True), st.booleans()
    ),
    st.sampled_from([gs.Choice(["a", "b", "c"]), gs.Choice([True, False]), gs.Real(3, 3)]),
)


@given(st.lists(INPUTS, max_size=4))
def test_any_inputs_are_mapped_as_the_model_maps_them(tmp_path_factory, inputs):
    space = gs.Space([(0, 1), *inputs])
    x, new = space.from_shares(uniform(30, len(space.free))).split(15)
    y = space.to_unit(x).sum(-1).sin()
    model = gs.Emulator.fit(space, x, y, kriging=gs.Kriging("matern32"))
    module = imported(model.export(tmp_path_factory.mktemp("export") / "wing.py"))
    expected = model.models["y"].predict_mean(new).numpy()
    assert module.predict(new.numpy())["y"] == pytest.approx(expected, abs=1e-7)
    assert module.extrapolated(new.numpy()).tolist() == model.extrapolated(new).tolist()


def test_the_module_takes_names_and_options(tmp_path):
    study = case("mixed inputs")
    module, x = imported(study.export(tmp_path / "wing.py")), points_for(study)
    frame = pd.DataFrame(map(study.space.point, x)).iloc[:, ::-1]
    expected = study.models["load"].predict_mean(x).numpy()
    assert module.predict(frame)["load"] == pytest.approx(expected, abs=1e-6)
    rod = {"kind": "rod", "held": 2, "angle": 10, "size": 5, "gap": [0.1, 0.2]}
    assert module.predict(rod)["mass"] == pytest.approx([4.62, 4.65], abs=0.1)
    assert module.predict(np.empty((0, 8)))["mass"].shape == (0,)
    assert not hasattr(module, "predict_std")
    for bad, words in [
        (rod | {"kind": "bar"}, "one of"),
        ({"kind": "rod"}, "lacks"),
        ([1], "column"),
    ]:
        with pytest.raises(ValueError, match=words):
            module.predict(bad)


def test_curves_keep_their_shapes_and_axes(tmp_path):
    study = case("curves")
    module = imported(study.export(tmp_path / "wing.py", outputs=["field", "force"]))
    found = module.predict([[0, 1e-8], [1, 1e-7]])
    assert {k: y.shape for k, y in found.items()} == {"field": (2, 2, 3), "force": (2, 30)}
    assert module.AXES["force"].tolist() == study.models["force"].axis.tolist()
    for name in "force", "peak":
        alone = imported((model := study.models[name]).export(tmp_path / f"{name}.py"))
        assert alone.predict([0, 1e-8])[name] == pytest.approx(
            model.predict([0, 1e-8]).mean.numpy()
        )


@pytest.mark.slow
def test_the_module_runs_with_numpy_alone(tmp_path):
    study = case("failures and repeats")
    study.export(tmp_path / "wing.py", std=True)
    code = """
import sys
sys.modules.update(dict.fromkeys(["torch", "gpsample", "scipy", "pandas"]))
import wing
print(wing.check(), wing.predict([[0, 1e-8]])["y"][0])
"""
    said = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", code], cwd=tmp_path
    ).split()
    assert said[0] == b"True"
    assert float(said[1]) == pytest.approx(study.model.predict_mean([0, 1e-8]).item())


def notes_of(path):
    if path.suffix == ".onnx":
        import onnx

        model = onnx.load(path)
        check = json.loads({own.key: own.value for own in model.metadata_props}["check"])
        assert np.shape(check["x"]) == (3, 2) and len(check["expected"]["y"]) == 3
        return model.doc_string
    if path.suffix == ".fmu":
        return zipfile.ZipFile(path).read("documentation/index.html").decode()
    return " ".join(path.read_text("utf-8").replace("\n * ", " ").split())


@pytest.mark.parametrize("suffix", [".py", ".c", ".onnx", pytest.param(".fmu", marks=needs_cc)])
def test_a_file_says_where_it_came_from_and_how_accurate_it_is(suffix, tmp_path):
    def simulator(a, b):
        return {"y": math.sin(1e4 * a * a), "spare": b}

    study = told(BOX, "min:y", simulator, 12, path=tmp_path / "trial", units={"b": "F"})
    notes = notes_of(study.export(tmp_path / f"wing{suffix}"))
    assert f"gpsample {gs.__version__}" in notes and "to minimise y, at 12 runs" in notes
    assert "trial" in notes and "b [F]: 1e-09 to 1e-06, on a log scale" in notes
    assert f"RMSE {study.diagnose().rmse:.3g}" in notes and "Do not rely on it" in notes
    assert "no model of spare" in notes


@needs_cc
def test_the_check_notices_a_damaged_file(tmp_path):
    model = fitted("matern52")
    for suffix in ".py", ".c":
        path = model.export(tmp_path / f"wing{suffix}")
        assert (
            suffix == ".py" or compiled(shutil.copy(path, tmp_path / "whole.c")).wing_check() == 0
        )
        path.write_text(path.read_text("utf-8").replace("0.3333333333333333", "0.333"), "utf-8")
    assert compiled(tmp_path / "wing.c").wing_check() == 3
    with pytest.raises(ValueError, match="y is off by"):
        imported(tmp_path / "wing.py").check()


def own_kernel():
    import gpytorch

    return fitted(gpytorch.kernels.RBFKernel())


def estimator():
    from sklearn.linear_model import LinearRegression

    return told(BOX, "approximate", hill, surrogate=LinearRegression())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fitted(window=10), "moving window"),
        (own_kernel, "kernel is your own"),
        (estimator, "not one of gpsample's own"),
        (lambda: fitted(mean=lambda x: x[..., 0]), "Python function"),
        (lambda: gs.Kriging().fit(uniform(9, 2), uniform(2, 9), warn=False), r"model\[0\]"),
        (lambda: gs.Study(BOX, "min"), "needs . results"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_the_old_file_stays(make, words, tmp_path):
    (path := tmp_path / "wing.c").write_text("old")
    with pytest.raises(gs.GpsampleError, match=words):
        make().export(path, overwrite=True)
    assert path.read_text() == "old" and len([*tmp_path.iterdir()]) == 1


def test_a_derived_number_that_cannot_be_written_out_is_left_out_aloud(tmp_path):
    derived = {"own": lambda y: y["force"].max(), "when": "argmin(force)"}
    study = told(BOX, "min:own", ringing, derived=derived, constraints="when <= 2")
    with pytest.warns(gs.GpsampleWarning) as said:
        module = imported(study.export(tmp_path / "wing.py"))
    assert [str(own.message).split()[0] for own in said] == ["own", "when"]
    assert [*module.OUTPUTS] == ["force"] and "uses argmin" in module.__doc__
    with pytest.raises(gs.InputError, match="own cannot be exported: it is a Python function"):
        study.export(tmp_path / "wing.py", outputs="own")


def test_a_calibration_exports_its_curves(tmp_path):
    study = told(BOX, gs.Match({"force": ringing(1, 1e-8)["force"]}, 0.01), ringing)
    found = imported(study.export(tmp_path / "wing.py")).predict([1, 1e-8])
    assert [*found] == ["force"]
    assert found["force"][0] == pytest.approx(ringing(1, 1e-8)["force"].values, abs=0.01)


def test_an_fmu_without_a_compiler_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    with pytest.warns(gs.GpsampleWarning, match="only its sources"):
        path = case("gaussian").export(tmp_path / "wing.fmu")
    assert "sources/wing.c" in zipfile.ZipFile(path).namelist()


def test_the_command_exports_a_study_or_a_fitted_model(cli, tmp_path):
    with told(BOX, "min", hill, path=tmp_path / "run") as study:
        study.emulator().save("model.npz")
    for source in "run", "model.npz":
        assert cli(f"export {source} --to out/wing.py --std") == (0, "", "Wrote out/wing.py.\n")
        module = imported(tmp_path / "out" / "wing.py")
        found = [module.predict([1, 1e-8])["y"], module.predict_std([1, 1e-8])["y"]]
        expected = torch.cat(study.model.predict([1, 1e-8])).numpy()
        assert np.concatenate(found) == pytest.approx(expected, abs=1e-4)
    for line, words in ("--to wing.txt", ".py, .c, .onnx, .fmu"), ("--to a.c --output z", "'z'"):
        status, _, said = cli(f"export run {line}")
        assert status == 2 and words in said
