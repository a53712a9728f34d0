"""The run loop."""

import math

import numpy as np
import pytest
import torch

import gpsample as gs

LINE = {"x": (0, 1)}


def test_each_calling_convention_gives_the_same_run():
    def on_array(x):
        assert isinstance(x, np.ndarray)
        assert x.shape == (2,)
        return x[0] - x[1]

    box, settings = [(0, 1), (2, 3)], {"budget": 12, "batch": 4, "initial": 5}
    listed = gs.run(on_array, box, "band:-2:-1.8", **settings)
    named = gs.run(lambda b, a: a - b, dict(zip("ab", box, strict=True)), listed.goal, **settings)
    whole = gs.run(lambda x: {"z": -x.diff()}, box, listed.goal, vectorized=True, **settings)
    assert torch.equal(listed.x, named.x)
    assert torch.equal(listed.y, whole.y)
    assert whole.to_frame().batch.tolist() == [0] * 5 + [1] * 4 + [2] * 3
    assert (whole.to_frame()[["propose_seconds", "simulate_seconds"]] > 0).all(axis=None)


def test_failures_are_recorded_and_the_run_goes_on():
    def simulator(x):
        if x > 0.85:
            raise RuntimeError("mesh collapsed")
        return math.nan if x > 0.7 else -x

    with pytest.warns(gs.GpsampleWarning, match="runs failed"):
        study = gs.run(simulator, LINE, "band:-0.4:-0.2", budget=24, batch=2, initial=8)
    assert torch.equal(study.y.isnan(), study.x[:, 0] > 0.7)
    assert "RuntimeError: mesh collapsed" in study.errors.values()
    assert study.inside[8:].sum() >= 8


def test_a_simulator_that_never_works_stops_the_run():
    with pytest.raises(gs.SimulatorError, match=r"All 4 first runs failed.*TypeError"):
        gs.run(lambda wrong: 1, LINE, "band:0:1", budget=50, initial=4)
    with pytest.raises(gs.InputError, match="simulator's result 'done'"):
        gs.run(lambda x: "done", LINE, "band:0:1", budget=50)


def test_an_interrupted_run_keeps_its_results_and_can_go_on():
    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return x * x

    settings = {"budget": 14, "batch": 3}
    with pytest.raises(KeyboardInterrupt) as caught:
        gs.run(simulator, LINE, "band:0.2:0.3", initial=5, **settings)
    assert len(caught.value.study.y) == 7
    resumed = gs.advance(caught.value.study, simulator, **settings)
    assert torch.equal(resumed.x, gs.run(simulator, LINE, "band:0.2:0.3", initial=5, **settings).x)


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_the_budget_counts_everything(budget):
    assert len(gs.run(lambda x: x, LINE, "band:0:1", budget=budget).y) == budget
    with pytest.raises(gs.InputError, match="more than the budget"):
        gs.run(lambda x: x, LINE, "band:0:1", budget=budget, initial=8)


def test_progress_goes_to_standard_error_on_request(capsys):
    gs.run(lambda x: x, LINE, "band:0:1", budget=6)
    assert capsys.readouterr() == ("", "")
    gs.run(lambda x: x, LINE, "band:0:1", budget=6, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "6/6" in printed.err


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_plot_shows_every_sample_under_the_users_names(dim, tmp_path):
    space = {f"$in_{i}^": gs.Real(1, 9, log=i == 0) for i in range(dim)}
    study = gs.run(lambda **x: {"cost": sum(x.values())}, space, "near-min:0.9", budget=15)
    figure = study.plot()
    figure.savefig(tmp_path / "plot.png")
    assert figure.axes[0].get_ylabel() == "cost"
    assert sum(len(dots.get_offsets()) for dots in figure.axes[0].collections) == 15
