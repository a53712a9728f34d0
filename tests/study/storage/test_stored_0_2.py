"""The studies, models and comparison that 0.2.0 wrote open whole, and go on.

Beside each file stands what that release read from it: a study's table and its next two points,
and a model's predictions at `QUERY`.
"""

import json
import math
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs

STORED = Path(__file__).parents[2] / "stored"
READ = json.loads((STORED / "read-0.2.0.json").read_text("utf-8"))
QUERY = [[0.1, 0.7], [0.45, 0.3], [0.9, 0.95]]


def beam(a, b):
    return {"mass": a + b / 2, "range": math.sin(2 * a) * b + a, "stress": (a - 0.6) ** 2 + b}


def meshed(a, b, mesh):
    return (a - 0.3) ** 2 + math.sin(4 * b) + (mesh == "coarse") * 0.3 * a


def adjoint(a, b):
    return (a - 0.3) ** 2 + math.sin(4 * b), [2 * (a - 0.3), 4 * math.cos(4 * b)]


SIMULATORS = {"front": beam, "pool": beam, "fidelities": meshed, "gradients": adjoint}


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_study_opens_whole_and_goes_on_as_it_would_have(name, tmp_path, monkeypatch):
    monkeypatch.setattr(gs.strategies.Infill, "usual_gap", 0.03)  # which that release kept
    shutil.copy(STORED / f"study-3-{name}.sqlite", tmp_path / "study.sqlite")
    rows = pd.read_csv(STORED / f"study-3-{name}.csv", dtype={"error": str}).fillna({"error": ""})
    with gs.Study.load(tmp_path) as study:
        pd.testing.assert_frame_equal(study.to_frame(), rows, check_dtype=False)
        assert repr(study.goal) == READ[name]["goal"]
        assert_close(study.ask(2), torch.tensor(READ[name]["next"]).double(), atol=0.02, rtol=0)
        budget = math.ceil(study._results.committed) + 1
        gs.advance(study, SIMULATORS[name], budget=budget, gradients=name == "gradients")
    again = gs.Study.load(tmp_path)
    assert len(again) > len(rows) + 2 and not again.errors and not len(again.pending)


@pytest.mark.parametrize("name", ["warp", "gradients", "window", "levels"])
def test_a_model_opens_whole_and_is_saved_again(name, tmp_path):
    model = gs.KrigingModel.load(STORED / f"model-4-{name}.npz")
    model.save(tmp_path / "again.npz")
    read = READ[f"model {name}"]
    for own in model, gs.KrigingModel.load(tmp_path / "again.npz"):
        assert repr(own) == read["repr"]
        found = torch.stack(own.predict_with_interval(QUERY))
        assert_close(found, found.new_tensor(read["predicted"]), rtol=1e-4, atol=1e-6)


def test_an_emulator_opens_whole():
    emulator = gs.Emulator.load(STORED / "model-4-table.npz")
    assert emulator.logged == ("mass",) and emulator.units == {"mass": "kg"}
    expected = pd.DataFrame(READ["emulator"])
    found = emulator.predict(QUERY)[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-6)


def compare_as_stored(folder, seeds):
    branin = gs.problems.get("branin")
    strategies = {"basins": gs.strategies.Basins(1e-3), "ei": "ei", "variance": "local-variance"}
    return gs.compare([branin, "sasena2"], strategies, seeds=seeds, budget=9, path=folder)


def test_a_comparison_opens_whole_and_resumes(tmp_path):
    shutil.copytree(STORED / "comparison-1-objects", tmp_path, dirs_exist_ok=True)
    rows = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(gs.Comparison.load(tmp_path).runs[rows.columns], rows)
    runs = compare_as_stored(tmp_path, seeds=2).runs
    # The seconds too are those stored, so nothing has run again.
    pd.testing.assert_frame_equal(runs[runs.seed == 0].reset_index()[rows.columns], rows)
    assert set(runs.seed) == {0, 1}


def test_a_study_that_constrained_its_goals_own_output_goes_on_with_one_model(tmp_path):
    shutil.copy(STORED / "study-3-own-output.sqlite", tmp_path / "study.sqlite")
    with gs.Study.load(tmp_path) as study:
        assert len(study) == 14 and [*study.models] == ["mass"]
        gs.advance(study, beam, budget=20)
    assert gs.Study.load(tmp_path).best.y == pytest.approx(0.4, abs=0.01)
