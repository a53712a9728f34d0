"""Runs that fail beyond a border, by a crash or by a flag."""

import math

import pytest
import torch

import gpsample as gs
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.search.verdicts import shows_border

pytestmark = pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")


def bowl(x):
    return (x - 0.8).square().sum(-1)


def points(seed, *shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def test_a_border_is_evident_and_stray_failures_are_not():
    x = points(2, 3, 260, 3)
    ball = (x[1] - 0.5).norm(dim=-1) < 0.35
    failed = torch.stack([x[0, :, 0] > 0.7, ball, points(3, 260) < 0.3])
    found = shows_border(Classifier.fit(x, failed, pardon=1), failed, torch.ones_like(failed))
    assert found.tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["flag", "crash"])
@pytest.mark.parametrize("limit", [1.5, 1.3])
def test_an_optimum_on_a_border_is_found_with_under_half_failing(how, limit):
    def simulator(x):
        passes = x.sum(-1) <= limit
        y = bowl(x) if how == "flag" else bowl(x).where(passes, math.nan)
        return {"y": y, "ok": passes.double()}

    rules = {"constraints": ["ok >= 1"] * (how == "flag"), "vectorized": True}
    study = gs.run(simulator, [(0, 1)] * 3, gs.Minimize("y"), budget=40, initial=8, **rules)
    assert (study.x[8:].sum(-1) > limit).sum() < 16
    assert study.best.y - (2.4 - limit) ** 2 / 3 < 0.01
    assert "towards high x1, high x2 and high x3" in study.summary()
    assert study.recommend().x.sum() <= limit + 0.01


def test_the_summary_says_where_runs_fail_or_that_it_cannot():
    x = points(5, 40, 3)

    def summary(failed):
        study = gs.Study({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, "min", initial=0)
        study.tell(x, bowl(x).where(~failed, math.nan))
        return study.summary()

    failed = x[:, 1] > 0.7
    count, least = int(failed.sum()), x[failed, 1].min()
    assert f"All {count} runs that fail have b ≥ {least:.3g}, unlike any" in summary(failed)
    assert "no pattern" in summary(points(6, 40) < 0.25)
    assert "fail" not in summary(failed & False)


def test_a_choice_that_always_fails_is_named_and_left():
    study = gs.Study({"a": (0, 1), "solver": gs.Choice(["old", "new", "fast"])}, "min", initial=18)
    for _ in range(2):
        x = study.ask(18 if not len(study) else 3)
        study.tell(x, (x[:, 0] - 0.4).square().where(x[:, 1] != 2, math.nan))
    assert (x[:, 1] != 2).all() and "have solver = fast, unlike any" in study.summary()
