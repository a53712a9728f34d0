"""The rules that end a run early."""

import pytest
import torch

import gpsample as gs


def run(stop, goal="min", **settings):
    def simulator(x):
        return {"y": (x[0] - 0.3) ** 2 + 1, "g": x[0]}

    goal = f"{goal}:output=y"
    return gs.run(simulator, [(0, 1)], goal, budget=25, initial=4, stop=stop, **settings)


@pytest.mark.parametrize("rule", ["target:1.0001", "small-ei", "bound"])
def test_a_rule_of_convergence_stops_at_the_optimum_and_says_so(rule):
    study = run(["time:1000", rule])
    assert 4 < len(study.y) < 15
    assert study.best.y < 1.001
    assert f"Stopped by {rule.partition(':')[0]}" in study.summary()


def test_a_target_is_read_in_the_goals_direction():
    study = run(gs.Target(1.45), "max")
    assert study.y[:-1].max() < 1.45 <= study.y[-1]


def test_stalled_waits_for_three_samples_in_one_place():
    study = run("stalled", strategy="mean")
    assert study.stop_reason.startswith("stalled")
    assert torch.pdist(study.x[-3:]).max() <= 1e-3 < torch.pdist(study.x[-4:]).max()


def test_feasible_counts_only_feasible_samples():
    study = run("feasible:3", constraints=[gs.Constraint("g", low=0.9)])
    assert (study.x >= 0.9).sum() == 3
    assert study.feasible[-1]


def test_time_ones_own_rule_and_the_budget():
    assert len(run(gs.WallTime(0)).y) == 4
    study = run(lambda study: len(study.y) >= 6 and "six will do")
    assert (len(study.y), study.stop_reason) == (6, "six will do")
    gs.advance(study, lambda x: {"y": 1.0}, budget=7, changed="accept")
    assert study.stop_reason.startswith("budget")


@pytest.mark.parametrize(
    ("stop", "goal", "words"),
    [
        ("tagret:1", "min", "did you mean 'target'"),
        ("bound", "band:1:2", "cannot serve"),
        (3, "min", "stop must"),
    ],
)
def test_mistakes_are_explained_before_any_run(stop, goal, words):
    with pytest.raises(gs.InputError, match=words) as caught:
        run(stop, goal)
    assert len(caught.value.study.y) == 0
