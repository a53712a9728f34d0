"""Calls to a study whose meaning could be mistaken."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs

SQUARE = {"a": (0, 1), "b": (0, 1)}


def test_an_output_with_an_inputs_name_is_kept_beside_it():
    goal = gs.Pareto(["a", "cost"])
    study = gs.run(lambda a, b: {"a": 10 + a + b, "cost": 1 - a}, SQUARE, goal, budget=9)
    front = study.front
    assert np.allclose(front.a, study.x[[*front.index], 0])
    assert np.allclose(front.a_, 10 + front.a + front.b)
    assert study.predicted_front(5).a.max() <= 1


def test_a_crash_that_looks_good_in_one_output_is_in_no_answer():
    x = np.random.default_rng(0).random((24, 2))
    y = pd.DataFrame({"range": x.sum(1), "mass": x[:, 0] ** 2 + 1})
    y.loc[[3, 11]] = 1e10
    study = gs.Study(SQUARE, gs.Pareto("mass", "range"))
    study.tell(x, y)
    assert study.front["range"].max() < 2 and study.best.outputs["range"] < 2
    assert study.predicted_front(20)["range"].max() < 2.1 and study.recommend().y < 2.1
    assert study.hypervolume() < 10 and not study.feasible[[3, 11]].any()


def test_an_ask_that_gives_nothing_changes_nothing():
    study, twin = (gs.run(lambda a, b: a * b, SQUARE, "min", budget=8) for _ in range(2))
    assert len(study.ask(2, budget=8)) == 0 and study._steps == twin._steps
    assert torch.equal(study.ask(), twin.ask())


def test_a_setting_that_is_assigned_to_says_how_to_change_it():
    with pytest.raises(gs.InputError, match="previous=study"):
        gs.Study(SQUARE, "min").strategy = "lcb"


def test_a_studys_model_keeps_its_name_and_predicts_from_the_folder(cli):
    def amplifier(a, b):
        return {"gain": 3 * a + b, "heat": a * b}

    limit = [gs.Constraint("heat", high=0.5)]
    study = gs.run(amplifier, SQUARE, gs.Maximize("gain"), constraints=limit, budget=10, path="run")
    study.models["heat"].save("heat.npz")
    assert [*gs.Emulator.load("heat.npz").models] == ["heat"]
    Path("new.csv").write_text("b,a\n0.25,0.5\n")
    found = pd.read_csv(io.StringIO(cli("predict run new.csv")[1]))
    assert found.predicted_mean[0] == pytest.approx(1.75, abs=1e-2)
    assert found.predicted_mean_heat[0] == pytest.approx(0.125, abs=3e-2)


@given(st.integers(0, 10**6), st.randoms(use_true_random=False))
def test_results_find_their_points_in_any_order_and_rounded(seed, random):
    study = gs.Study({"a": (0, 1), "n": gs.Integer(1, 10**7)}, "min", initial=12, seed=seed)
    x, order = study.ask(12), random.sample(range(12), 12)
    for rows in order[:5], order[5:]:
        study.tell(x[rows].round(decimals=7), rows)
    assert not len(study.pending) and torch.allclose(x[study.y.long()], study.x, rtol=0, atol=1e-6)


MANY_PENDING = """
import resource, sys, gpsample as gs
space = [(0, 1)] * 3
gs.run(lambda x: x.sum(-1), space, "min", initial=gs.Sobol(64), budget=64, vectorized=True)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
gs.run(lambda x: x.sum(-1), space, "min", initial=gs.Sobol(20000), budget=20000, vectorized=True)
study = gs.Study(space, "min", initial=gs.Sobol(100_000))
x = study.ask(100_000).flip(0).round(decimals=8)
study.tell(x, x.sum(-1))
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(len(study), len(study.pending), grown // 1024 ** (1 + (sys.platform == "darwin")))
"""


@pytest.mark.slow
def test_telling_many_pending_points_takes_memory_in_proportion():
    out = subprocess.run([sys.executable, "-c", MANY_PENDING], capture_output=True, text=True)
    assert not out.returncode, out.stderr
    told, pending, megabytes = map(int, out.stdout.split())
    assert (told, pending) == (100_000, 0) and megabytes < 1000  # all pairs would take 80,000
