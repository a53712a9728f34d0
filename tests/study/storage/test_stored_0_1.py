"""The files that 0.1.0 stored open whole, and go on."""

import io
import math
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs

STORED = Path(__file__).parents[2] / "stored"


def panel(thickness, plies, metal, load):
    if plies == 7:
        raise RuntimeError("the mesh is inverted")
    mass = thickness * plies * {"steel": 7.8, "aluminium": 2.7, "titanium": 4.5}[metal]
    return {"mass": mass, "stress": load / (thickness * plies) ** 1.5, "cost": math.log(mass)}


def stack(x):
    return x[..., 0] * x[..., 1]


PANEL_LIMITS = [gs.Constraint("stress", high=3), gs.Constraint(stack, high=20)]


@pytest.mark.filterwarnings("ignore:.* runs failed")
def test_the_stored_mixed_study_opens_whole_and_resumes(tmp_path):
    shutil.copy(STORED / "study-1-mixed.sqlite", tmp_path / "study.sqlite")
    study, rows = gs.Study.load(tmp_path), pd.read_csv(STORED / "study-1-mixed.csv")
    rows.loc[rows.status == "pending", "stack"] = math.nan  # the function itself is not stored
    pd.testing.assert_frame_equal(study.to_frame()[rows.columns], rows.fillna({"error": ""}))
    assert study.goal == gs.Band(20, 40, output="mass") and study.units == {"mass": "kg"}
    assert study._results.bounds == {"stress": (-math.inf, 3), "stack": (-math.inf, 20)}
    assert (len(study), len(study.pending), len(study.errors)) == (24, 3, 2)

    with gs.Study.load(tmp_path, constraints=PANEL_LIMITS) as resumed:
        gs.advance(resumed, panel, budget=31, batch=4)
    again = gs.Study.load(tmp_path)
    assert torch.equal(again.x[:27], torch.cat([study.x, study.pending]))
    assert len(again) == 31 and again.inside[27:].any() and stack(again.x).max() <= 20


def compare_as_stored(folder, seeds):
    settings = {"budget": 12, "initial": 6, "batch": 2, "surrogate": gs.Kriging("matern52")}
    problems, strategies = ["branin", "sasena2"], [None, "gei:g=3", "sobol"]
    return gs.compare(problems, strategies, seeds=seeds, path=folder, **settings)


@pytest.mark.slow
def test_the_stored_comparison_opens_whole_and_resumes(tmp_path):
    shutil.copytree(STORED / "comparison-1", tmp_path, dirs_exist_ok=True)
    rows = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(gs.Comparison.load(tmp_path).runs[rows.columns], rows)
    runs = compare_as_stored(tmp_path, seeds=3).runs
    # The seconds too are those stored, so nothing has run again.
    pd.testing.assert_frame_equal(runs[runs.seed < 2].reset_index()[rows.columns], rows)
    assert len(runs) == 1.5 * len(rows)


def test_the_stored_study_file_means_what_it_did():
    file = gs.StudyFile.read(STORED / "study-1.toml")
    assert file.simulator.timeout == 600 and [*file.simulator.outputs] == ["mass", "stress"]
    assert file.arguments["space"] == {
        "width": gs.Real(0.01, 0.1, log=True),
        "plies": gs.Integer(2, 12),
        "material": gs.Choice(["steel", "aluminium"]),
        "angle": gs.Real(0, 45),
    }
    assert file.arguments["constraints"] == [gs.Constraint("stress", high=200)]
    wanted = {"goal": "min:output=mass", "budget": 60, "workers": 10, "retries": 1, "seed": 4}
    assert wanted.items() <= file.arguments.items()


def test_archives_that_an_old_numpy_gave_a_stray_array(tmp_path, monkeypatch):
    def work(folder):
        sizes = {"budget": 7, "path": tmp_path / folder}
        study = gs.run(lambda x: x[0], [(0, 1)], "min", **sizes)
        study.model.save(tmp_path / folder / "model.npz")
        model = gs.KrigingModel.load(tmp_path / folder / "model.npz")
        gs.compare("branin", "sobol", seeds=2, **sizes)
        found = gs.Study.load(tmp_path / folder).ask(1), model.predict([[0.5]]).mean
        return [x.tolist() for x in found], gs.Comparison.load(tmp_path / folder).runs.y.tolist()

    expected, savez = work("plain"), np.savez_compressed
    for name in "savez", "savez_compressed":
        monkeypatch.setattr(np, name, partial(with_stray, savez))
    assert work("stray") == expected


def with_stray(savez, file, **arrays):
    savez(buffer := io.BytesIO(), **arrays)
    np.save(stray := io.BytesIO(), False)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr("allow_pickle.npy", stray.getvalue())
    file.write(buffer.getvalue())
