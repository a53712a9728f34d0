"""The studies, models and comparison that 0.3.0 wrote open whole, and go on.

Beside each file stands what that release read from it: a study's table and its answer, and a
model's predictions at the study's first three points, moved a little.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

STORED = Path(__file__).parents[2] / "stored"
TIMES = np.linspace(0, 3, 12)


def decay(size, rate):
    return {"force": gs.Curve(TIMES, size * np.exp(-rate * TIMES)), "mass": size + rate / 2}


def bar(area, load):
    return {"stress": load / area, "mass": 7.8 * area}


def oven(angle, quench, flow):
    return math.cos(math.radians(angle - 40)) + (0.5 if flow is None else (flow - 3) ** 2 / 4)


def ripple(a, b):
    return (a - 0.3) ** 2 + math.sin(7 * b) * (1 + a)


def mesh(cells, width):
    return math.exp(9 * (width - 0.4) ** 2 + 40 / cells)


SIMULATORS = {
    "curves": decay,
    "calibration": decay,
    "scatter": bar,
    "conditional": oven,
    "related": ripple,
    "numbered": mesh,
}


def read(name):
    return json.loads((STORED / "read-0.3.0.json").read_text("utf-8"))[name]


def answer_of(study):
    """The figures that a user would take from the study."""
    if isinstance(study.goal, gs.Match):
        return study.calibration().x.tolist()
    if isinstance(study.goal, gs.Reliability):
        return [study.reliability().beta]
    return [study.best.y]


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_study_opens_whole_and_goes_on(name, tmp_path):
    shutil.copy(STORED / f"study-4-{name}.sqlite", tmp_path / "study.sqlite")
    rows = pd.read_csv(STORED / f"study-4-{name}.csv", dtype={"error": str}).fillna({"error": ""})
    with gs.Study.load(tmp_path) as study:
        pd.testing.assert_frame_equal(study.to_frame()[rows.columns], rows, check_dtype=False)
        assert answer_of(study) == pytest.approx(read(name)["answer"], rel=0.03)
        gs.advance(study, SIMULATORS[name], budget=len(rows) + 1)
    again = gs.Study.load(tmp_path)
    assert len(again) == len(rows) + 1 and not again.errors and not len(again.pending)


def test_curves_and_related_runs_are_all_there():
    study = gs.Study.load(STORED / "study-4-curves.sqlite")
    for (size, rate), curve in zip(study.x.tolist(), study.curves("force"), strict=True):
        np.testing.assert_allclose(curve.values, size * np.exp(-rate * TIMES))
    assert gs.Study.load(STORED / "study-4-related.sqlite").trust().used.all()


@pytest.mark.parametrize("name", ["curves", "calibration", "scatter", "conditional", "numbered"])
def test_a_studys_models_open_whole_and_are_saved_again(name, tmp_path):
    emulator = gs.Emulator.load(STORED / f"model-6-{name}.npz")
    emulator.save(tmp_path / "again.npz")
    expected = pd.DataFrame(read(name)["predicted"])
    for opened in emulator, gs.Emulator.load(tmp_path / "again.npz"):
        found = opened.predict(pd.DataFrame(read(name)["query"]))[expected.columns]
        # A std of a millionth of the prior's is the root of a difference with three digits left.
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=3e-6, check_dtype=False)


def test_a_model_with_a_known_mean_opens_whole():
    model = gs.KrigingModel.load(STORED / "model-6-known.npz")
    found = torch.stack(model.predict(read("known")["query"]))
    assert_close(found, found.new_tensor(read("known")["predicted"]), rtol=1e-4, atol=1e-6)


def compare_as_stored(folder, seeds):
    problems = ["branin", gs.problems.Problem("bowl", lambda x: x.square().sum(-1), [(-1, 2)], 0)]
    strategies = {"default": None, "lcb": gs.Entry("lcb:b=1", batch=2), "sobol": "sobol"}
    return gs.compare(problems, strategies, seeds=seeds, budget=9, path=folder)


def test_a_comparison_opens_whole_and_resumes(tmp_path):
    shutil.copytree(STORED / "comparison-1-entries", tmp_path, dirs_exist_ok=True)
    rows = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(gs.Comparison.load(tmp_path).runs[rows.columns], rows)
    runs = compare_as_stored(tmp_path, seeds=2).runs
    # The seconds too are those stored, so nothing has run again.
    pd.testing.assert_frame_equal(runs[runs.seed == 0].reset_index()[rows.columns], rows)
    assert set(runs.seed) == {0, 1}
