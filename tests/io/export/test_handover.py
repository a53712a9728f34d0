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
    assert "spare" in notes and str(tmp_path) not in notes


@needs_cc
def test_the_check_notices_a_damaged_file(tmp_path):
    model = fitted("matern52")
    for suffix in ".py", ".c":
        path = model.export(tmp_path / f"wing{suffix}")
        assert (
            suffix == ".py" or compiled(shutil.copy(path, tmp_path / "whole.c")).wing_check() == 0
        )
        path.write_text(path.read_text("utf-8").replace("1.6666666666666667", "1.666"), "utf-8")
    assert compiled(tmp_path / "wing.c").wing_check() == 3
    with pytest.raises(ValueError, match="y is off by"):
        imported(tmp_path / "wing.py").check()


@pytest.mark.parametrize("error", [1e-5, 1e-2])
def test_an_export_passes_its_own_check_or_is_refused(error, tmp_path, monkeypatch):
    model = case("matern52")
    predict = type(model).predict
    shift = error * (model.results.max() - model.results.min())

    def shifted(self, x):
        found = predict(self, x)
        return found._replace(mean=found.mean + shift)

    monkeypatch.setattr(type(model), "predict", shifted)
    if error < 1e-4:
        module = imported(model.export(tmp_path / "wing.py"))
        assert module.check() and "within 0.0001 of" in " ".join(module.__doc__.split())
        return
    with pytest.raises(gs.InputError, match=r"differ from the model by 0\.01 of"):
        model.export(tmp_path / "wing.py")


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


def test_a_goal_that_cannot_be_exported_is_refused_unless_it_is_left_out(tmp_path):
    derived = {"peak": lambda y: y["force"].max()}
    study = told(BOX, "min:peak", ringing, 8, derived=derived)
    with pytest.raises(gs.InputError, match=r"peak cannot be .* Python function.*outputs="):
        study.export(tmp_path / "wing.py")
    assert not [*tmp_path.iterdir()]
    assert [*imported(study.export(tmp_path / "wing.py", outputs="force")).OUTPUTS] == ["force"]

    study = told(BOX, gs.Minimize(lambda x: x[..., 0]), ringing, 8, constraints="m <= 4")
    with pytest.raises(gs.InputError, match="objective cannot be exported"):
        study.export(tmp_path / "wing.py")
    assert [*imported(study.export(tmp_path / "wing.py", outputs="m")).OUTPUTS] == ["m"]


def test_another_output_that_cannot_be_exported_is_left_out_aloud(tmp_path):
    def simulator(a, b):
        return {"y": hill(a, b), "force": ringing(a, b)["force"]}

    derived = {"when": "argmin(force)", "later": "when + 1"}
    study = told(BOX, "min:y", simulator, 8, derived=derived)
    study.tell([[1, 1e-8]], [simulator(1, 1e-8) | {"rare": 3}])
    with pytest.warns(gs.GpsampleWarning) as said:
        module = imported(study.export(tmp_path / "wing.py"))
    assert [str(warning.message).split()[0] for warning in said] == ["when", "later", "rare"]
    assert [*module.OUTPUTS] == ["y", "force"] and "uses argmin" in module.__doc__
    with pytest.raises(gs.InputError, match="rare cannot be exported: a model needs 3 runs"):
        study.export(tmp_path / "wing.py", outputs="rare")


def test_outputs_that_no_goal_is_about_are_exported_too(tmp_path):
    def simulator(span, chord):
        if span > 0.93:
            return {"drag": math.nan, "lift": 1e9}
        return {
            "drag": span + chord**2,
            "lift": math.sin(2 * span) + chord,
            "mass": 3 + span * chord,
            "z": complex(span, -chord),
            "load": gs.Curve([0, 1, 2], [span, chord, span + chord]),
        }

    study = told({"span": (0, 1), "chord": (0, 1)}, "min:drag", simulator, 20)
    assert study.errors
    found = imported(study.export(tmp_path / "wing.py")).predict([0.4, 0.7])
    assert found.pop("load")[0] == pytest.approx([0.4, 0.7, 1.1], abs=2e-3)
    expected = {"drag": 0.89, "lift": 1.4174, "mass": 3.28, "z.real": 0.4, "z.imag": -0.7}
    assert {name: y.item() for name, y in found.items()} == pytest.approx(expected, abs=2e-3)
    assert [*imported(study.export(tmp_path / "wing.py", outputs="mass")).OUTPUTS] == ["mass"]
    assert [*study.models] == ["drag"]


def test_no_model_is_fitted_through_what_may_be_a_failure_code(tmp_path):
    def simulator(a, b):
        return {"y": hill(a, b), "life": -999.0 if a > 1.5 else 5 + a}

    with pytest.warns(gs.GpsampleWarning, match=r"life is left out .* -999 may mark failed runs"):
        module = imported(told(BOX, "min:y", simulator).export(tmp_path / "wing.py"))
    assert [*module.OUTPUTS] == ["y"]
    study = told(BOX, "min:y", simulator, failed=-999)
    found = imported(study.export(tmp_path / "wing.py")).predict([1, 1e-8])
    assert found["life"] == pytest.approx([6], abs=0.01)


def test_an_option_that_is_a_number_is_that_number(tmp_path):
    module = imported(case("numbered options").export(tmp_path / "wing.py"))
    expected = [6 + 2.5 + math.sin(1.5), 4 + math.sin(1.5), math.nan]
    found = module.predict([[10, 2.5, 1, 0.5], [40, -1, 0, 0.5], [1, 0, 0, 0.5]])["y"]
    assert found == pytest.approx(expected, abs=0.02, nan_ok=True)
    by_name = {"teeth": [10, 40], "shim": [2.5, None], "oiled": [True, False], "load": 0.5}
    assert module.predict(by_name)["y"].tolist() == pytest.approx(found[:2])
    assert module.CODES["shim"] == (-1, 0, 2.5) and "-1 for None" in module.__doc__


@pytest.mark.slow
@needs_cc
def test_a_long_chain_of_derived_numbers_and_a_long_formula_are_exported(tmp_path):
    derived = {"d0": "max(force)"} | {f"d{i}": f"d{i - 1} + 1" for i in range(1, 500)}
    derived["long"] = f"max({' + '.join(['force'] * 1100)})"
    study = told(BOX, "min:d499", ringing, 6, derived=derived)
    path = study.export(tmp_path / "wing.c", outputs=["d499", "long"])
    found = np.zeros(2)
    compiled(path).wing_predict(study.x[0].numpy().ctypes, found.ctypes)
    assert found == pytest.approx([500, 1100], rel=1e-6)  # the force starts at its peak, 1


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"p": "q + 1", "q": "r * max(force)", "r": "p"}, "cycle, 'p → q → r → p'"),
        ({"p": "p + max(force)"}, "cycle, 'p → p'"),
        ({"p": "q + 1", "q": "max(force)"}, "'p' uses 'q', so declare that before it"),
    ],
)
def test_derived_numbers_out_of_order_are_refused_before_any_run(derived, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(BOX, "min:p", derived=derived)


@pytest.mark.parametrize("name", ["gaussian", "curves"])
def test_an_onnx_file_has_nothing_that_older_runtimes_fuse_wrongly(name, tmp_path):
    """1.22 to 1.25 fuse a Transpose into a product of floats, and 1.20 trips on unnamed nodes."""
    import onnx

    nodes = onnx.load(case(name).export(tmp_path / "wing.onnx", std=True)).graph.node
    operators = {node.op_type for node in nodes}
    assert "MatMul" in operators and "Transpose" not in operators
    assert len({node.name for node in nodes}) == len(nodes)


def test_a_calibration_exports_its_curves(tmp_path):
    study = told(BOX, gs.Match({"force": ringing(1, 1e-8)["force"]}, 0.01), ringing)
    found = imported(study.export(tmp_path / "wing.py")).predict([1, 1e-8])
    assert [*found] == ["force", "field", "m"]
    assert found["force"][0] == pytest.approx(ringing(1, 1e-8)["force"].values, abs=0.01)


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
