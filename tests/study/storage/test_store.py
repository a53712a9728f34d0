"""A study's file: resuming, refusing, and never losing a result."""

import math
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import torch

import gpsample as gs
from gpsample.study.storage import database as file_format

BRANIN = gs.problems.get("branin")


def steps(study, count):
    for _ in range(count):
        x = study.ask(2)
        study.tell(x, BRANIN(x))
    return study


@pytest.mark.parametrize(
    ("goal", "strategy"),
    [
        ("min", "switch:explore=2"),
        ("band:20:30", None),
        ("approximate", "mepe"),
        ("approximate", "lola-voronoi"),
    ],
)
def test_five_steps_save_load_and_five_more_equal_ten(goal, strategy, tmp_path):
    steps(gs.Study(BRANIN.space, goal, strategy, initial=6, seed=3, path=tmp_path), 5)
    straight = steps(gs.Study(BRANIN.space, goal, strategy, initial=6, seed=3), 10)
    assert torch.equal(steps(gs.Study.load(tmp_path), 5).x, straight.x)


def test_everything_comes_back(tmp_path):
    space = {"w": gs.Real(1, 9, log=True), "n": gs.Integer(1, 5), "c": gs.Choice(["a", None, 2])}
    goal = gs.Band(0, math.inf, output="u") & gs.NearMinimum(margin=1, output="v")
    settings = {"surrogate": gs.Kriging("matern32"), "constraints": gs.Constraint("g", high=1)}
    study = gs.Study(
        space, goal, gs.strategies.Qor(0.3), initial=5, path=tmp_path / "a.db", **settings
    )
    x = study.ask(4)
    study.tell(
        x[:2],
        {"u": [1, math.nan], "v": [2, 3], "g": [0, math.inf]},
        error="broke \udcff",
        seconds=2,
    )
    study.cancel(x[3])
    loaded = gs.Study.load(tmp_path / "a.db")
    assert (loaded.space, loaded.goal, loaded._strategy) == (
        study.space,
        study.goal,
        study._strategy,
    )
    assert loaded.to_frame().drop(columns="error").equals(study.to_frame().drop(columns="error"))
    assert loaded.errors == {1: "broke ?"} and len(loaded._remaining_design()) == 1


def test_the_stored_study_of_format_1_opens_and_goes_on(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "stored" / "study-1.sqlite", tmp_path / "study.sqlite")
    study = gs.Study.load(tmp_path)
    assert (len(study), len(study.pending), len(study.errors)) == (11, 1, 1)
    assert study.space.inputs["metal"] == gs.Choice(["iron", "tin"])
    assert study.goal == gs.Minimize("mass") and study.best.outputs["stress"] <= 2
    assert study.space.contains(study.ask(2)).all()


def test_own_functions_are_not_stored_but_the_study_still_reads(tmp_path):
    limit = gs.Constraint(lambda x: x[..., 0], high=4, name="left")
    study = steps(gs.Study(BRANIN.space, "min", constraints=limit, initial=4, path=tmp_path), 2)
    study.tell([[math.pi * 3, 2.475]], [0.4])
    loaded = gs.Study.load(tmp_path)
    assert loaded.best.y == study.best.y > 0.4
    with pytest.raises(gs.InputError, match=r"your own constraints; give it to Study\.load"):
        loaded.ask()
    assert gs.Study.load(tmp_path, constraints=limit).ask(3)[:, 0].max() <= 4


def test_a_run_resumes_with_a_new_budget_or_goal_but_not_space_or_simulator(tmp_path):
    calls = []

    def simulator(a):
        calls.append(a)
        return a * a

    first = gs.run(simulator, {"a": (0, 1)}, "min", budget=5, path=tmp_path)
    again = gs.run(simulator, {"a": (0, 1)}, "band:0.2:0.3", "qor", budget=8, path=tmp_path)
    assert again.x[:, 0].tolist() == calls and torch.equal(again.x[:5], first.x)
    assert gs.Study.load(tmp_path).stop_reason.startswith("budget: 8")
    before = (tmp_path / "study.sqlite").read_bytes()
    for function, space, words in [
        (simulator, {"a": (0, 2)}, r"a = Real\(low=0.0, high=1.0.*not Real\(low=0.0, high=2.0"),
        (simulator, {"b": (0, 1)}, "the inputs a, not b"),
        (abs, {"a": (0, 1)}, "it was simulator, not abs"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            gs.run(function, space, "min", budget=9, path=tmp_path)
    assert (tmp_path / "study.sqlite").read_bytes() == before


def test_a_design_that_failed_whole_is_run_again_once_repaired(tmp_path):
    with pytest.raises(gs.SimulatorError, match="ZeroDivisionError"):
        gs.run(lambda x: 1 / 0, [(0, 1)], "min", budget=4, initial=3, path=tmp_path)
    assert gs.run(sum, [(0, 1)], "min", budget=4, initial=3, path=tmp_path).y.isfinite().all()


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_reader_is_not(tmp_path):
    first = steps(gs.Study(BRANIN.space, "min", path=tmp_path), 1)
    code = f"import gpsample as gs; s = gs.Study.load({str(tmp_path)!r}); print(len(s)); s.ask()"
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert other.stdout == "2\n" and "Another process is writing" in other.stderr
    stale = gs.Study.load(tmp_path)
    steps(first, 1)
    with pytest.raises(gs.StoreError, match="Another writer has changed"):
        stale.ask()
    assert len(gs.Study.load(tmp_path)) == 4


def newer(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA user_version = {file_format.FORMAT + 1}")


def foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE songs (title)")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "upgrade it"),
        (foreign, "not a gpsample study"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a gpsample study"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'{"y": ', b"{'y': ")), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_untouched(spoil, words, tmp_path):
    steps(gs.Study(BRANIN.space, "min", path=(path := tmp_path / "s.sqlite")), 1)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(gs.InputError, match=words):
        gs.Study(BRANIN.space, "min", path=path)
    assert path.read_bytes() == before


def test_a_full_disk_keeps_what_was_stored_and_changes_nothing(tmp_path, monkeypatch):
    study, connect = steps(gs.Study(BRANIN.space, "min", path=tmp_path), 2), sqlite3.connect

    def cramped(*arguments, **named):
        (database := connect(*arguments, **named)).execute("PRAGMA max_page_count = 1")
        return database

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", cramped)
        with pytest.raises(gs.StoreError, match=r"disk is full\. What was stored is kept"):
            study.tell(torch.rand(500, 2), torch.rand(500))
    assert len(gs.Study.load(tmp_path)) == len(study) == 4
    study.tell([[0, 0]], [1])
    assert len(gs.Study.load(tmp_path)) == 5
