"""Jumps and crashes in everything that is handed over."""

import io
import math
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gpsample as gs
from exported import BOX, RUNNERS, case, hill, imported, points_for, snapping, told, uniform
from gpsample.io.export.formats.python import _body
from gpsample.io.export.graph import Program, point
from gpsample.io.export.predictor.classifier import normal_cdf

COMPILED = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")]
FORMATS = [
    ".py",
    pytest.param(".onnx", marks=pytest.mark.slow),
    *(pytest.param(suffix, marks=COMPILED) for suffix in (".c", ".fmu")),
]
AWAY_FROM_THE_JUMP = np.array([[-1, 1e-8], [0, 3e-9], [2.5, 1e-7], [1.5, 3e-7]])


def test_the_normal_distribution_function_keeps_its_digits_in_the_tail():
    program = Program.of([normal_cdf(point(1))])
    names = {f"_c{place}": step.data for place, step in enumerate(program.instructions)}
    names["np"] = np
    exec("\n    ".join(["def cdf(x):", *_body(program, program.results)]), names)
    z = np.linspace(-30, 9, 391)
    assert names["cdf"](z[:, None])[0].ravel() == pytest.approx(stats.norm.cdf(z), rel=1e-11, abs=0)


@pytest.mark.parametrize("name", ["jump in a table", "jump in a study"])
def test_an_export_has_both_branches_and_the_samples_of_both(name, tmp_path):
    subject = case(name)
    module = imported(subject.export(tmp_path / "wing.py", std=True))
    truth = [snapping(*x) for x in AWAY_FROM_THE_JUMP]
    assert module.predict_median(AWAY_FROM_THE_JUMP)["sag"] == pytest.approx(truth, abs=0.02)
    assert not module.extrapolated(AWAY_FROM_THE_JUMP).any()
    assert not subject.extrapolated(AWAY_FROM_THE_JUMP).any()
    assert "jumps between two branches" in " ".join(module.__doc__.split())


def test_the_mean_of_a_logged_output_lies_between_its_branches():
    emulator = case("jump of a logarithm")
    a = np.linspace(0, 2, 101)
    table = emulator.predict(np.stack([a, np.full_like(a, 3e-8)], -1))
    lower = np.exp(np.sin(a) + 0.1 * math.log(30))
    assert (table.predicted_mean > 0.9 * lower).all()
    assert (table.predicted_mean < 1.1 * lower * math.exp(6)).all()
    steps = np.log(table.predicted_median / lower).round(0)
    assert {*steps} == {0, 6}


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_export_says_where_runs_crash(suffix, tmp_path):
    study = case("crashes")
    probes = np.array([[0.55, 0.4], [0.62, 0.5], [0.85, 0.4], [1.2, 0.5]])
    x = np.concatenate([probes, study.x.numpy()])
    found, flags = RUNNERS[suffix](study.export(tmp_path / f"wing{suffix}", std=True), x)
    assert found["crash_probability"][:4] == pytest.approx([1, 1, 0, 0], abs=0.1)
    assert found["crash_probability"][4:].tolist() == (x[4:, 0] <= 0.7).tolist()
    assert flags.tolist() == (x[:, 0] <= 0.7).tolist()


def test_a_crash_among_the_samples_is_flagged_and_described(tmp_path):
    def simulator(p, q):
        return None if math.hypot(p - 0.5, q - 0.5) < 0.2 else p + q

    study = told({"p": (0, 1), "q": (0, 1)}, "min", simulator, 50)
    module = imported(study.export(tmp_path / "wing.py"))
    crashed = study.x[study.y.isnan()].numpy()
    assert module.extrapolated(crashed).all() and module.extrapolated([[0.5, 0.5]]).all()
    assert np.isnan(module.crash_probability([[np.nan, 0.5]])).all()
    assert f"crashed in {len(crashed)} of 50 runs" in module.__doc__


def test_without_a_crash_nothing_is_added(tmp_path):
    study = case("formula")
    assert "crash" not in study.export(tmp_path / "wing.py").read_text()
    assert "crash_probability" not in study.emulator().predict(study.x)


def test_an_emulator_keeps_its_crashes_in_a_file(tmp_path):
    study = case("crashes")
    study.emulator().save(tmp_path / "model.npz")
    x = torch.cat([points_for(study), study.x])
    table = gs.Emulator.load(tmp_path / "model.npz").predict(x)
    assert table.crash_probability.tolist() == pytest.approx(study.crash_probability(x).tolist())
    assert table.extrapolated.tolist() == study.extrapolated(x).tolist()


def test_a_table_with_a_jump_and_failed_runs_goes_through_the_commands(cli, tmp_path):
    x = gs.Space(BOX).from_unit(uniform(60, 2)).numpy()
    runs = pd.DataFrame(x, columns=[*BOX]).assign(sag=[snapping(*row) for row in x])
    runs["sag"] = runs.sag.astype(object).mask(runs.a < -1.2, "NaN")
    runs.loc[len(runs)] = 2.5, 1e-7, ""  # pending, which is no crash
    runs.to_csv(tmp_path / "runs.csv", index=False)
    asked = np.array([[-1.8, 1e-8], [0, 1e-8], [2.5, 1e-7]])
    pd.DataFrame(asked, columns=[*BOX]).to_csv(tmp_path / "asked.csv", index=False)

    status, _, said = cli("fit runs.csv --output sag --out model.npz")
    assert not status
    assert float(re.search(r"sag jumps \w+ by about (\S+)", said)[1]) == pytest.approx(6, abs=0.3)
    _, printed, said = cli("predict model.npz asked.csv")
    table = pd.read_csv(io.StringIO(printed))
    truth = [snapping(*row) for row in asked[1:]]
    assert table.predicted_median[1:].tolist() == pytest.approx(truth, abs=0.1)
    assert table.crash_probability.tolist() == pytest.approx([1, 0, 0], abs=0.1)
    assert table.extrapolated.tolist() == [True, False, False]
    assert "1 of 3 rows, from line 2, are likelier than not to crash" in said

    assert not cli("export model.npz --to wing.py --std")[0]
    module = imported(tmp_path / "wing.py")
    assert module.predict_median(asked)["sag"] == pytest.approx(table.predicted_median, abs=1e-5)
    assert module.crash_probability(asked) == pytest.approx(table.crash_probability, abs=1e-6)


def test_an_emulator_of_a_study_has_the_outputs_that_no_goal_names():
    study = told(BOX, "min:y", lambda a, b: {"y": hill(a, b), "twice": 2 * a})
    table = study.emulator().predict([[1, 1e-8]])
    assert table.predicted_mean_twice.item() == pytest.approx(2, abs=0.01)


def test_a_lone_model_is_judged_on_whole_curves(tmp_path):
    designs = uniform(6, 1)[:, 0].repeat_interleave(20)
    times = torch.linspace(0, 1, 20).double().repeat(6)
    x = torch.stack([designs, times], -1)
    emulator = gs.Emulator.fit({"k": (0, 1), "t": (0, 1)}, x, (40 * designs).sin() + times)
    found = emulator.diagnose()
    assert found.designs == 6
    description = imported(emulator.models["y"].export(tmp_path / "wing.py")).__doc__
    assert str(found)[1:] in " ".join(description.split())


def test_the_static_cut_draws_no_prediction_where_runs_crash():
    axes = gs.report.surrogate(case("crashes"), inputs="t")
    t, drawn = axes.lines[0].get_data()
    assert np.isnan(drawn[t < 0.66]).all() and np.isfinite(drawn[t > 0.74]).all()
