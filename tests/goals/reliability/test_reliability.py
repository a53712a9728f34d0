"""Probabilities of failure and the outputs' distributions, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import gpsample as gs
from gpsample.bench.problems.problem import Problem

NORMAL = gs.Random(stats.norm())
PAIR = {"a": NORMAL, "b": NORMAL}


def holds(estimate, truth, within):
    value, low, high = estimate
    return value == pytest.approx(truth, rel=within) and low - 0.02 * abs(
        truth
    ) <= truth <= high + 0.02 * abs(truth)


def test_a_rare_failure_with_its_likeliest_point(device):
    space = {
        "strength": gs.Random(stats.lognorm(0.1, scale=300), correlation={"load": 0.3}),
        "load": gs.Random(stats.lognorm(0.15, scale=120)),
    }
    settings = {"constraints": "y >= 0", "budget": 40, "stop": "interval", "device": device}
    study = gs.run(lambda strength, load: strength - load, space, "reliability", **settings)
    found, variance = study.reliability(), 0.1**2 + 0.15**2 - 2 * 0.3 * 0.1 * 0.15
    beta = math.log(300 / 120) / math.sqrt(variance)
    assert stats.norm.sf(beta) < 2e-9 and holds(found.estimate, stats.norm.sf(beta), 0.08)
    assert study.stop_reason.startswith("interval") and found.beta == pytest.approx(beta, abs=0.02)
    meeting = 300 * math.exp(-(0.1**2 - 0.3 * 0.1 * 0.15) * beta / math.sqrt(variance))
    assert found.design_point.tolist() == pytest.approx([meeting] * 2, rel=0.01)


def test_each_constraint_has_its_share_and_a_cheap_one_counts():
    rules = ["-3 <= f <= 3.3", "g <= 20", "a + 0 * b <= 3.5"]
    study = gs.run(
        lambda a, b, c: {"f": b, "g": math.exp(c)},
        PAIR | {"c": NORMAL},
        gs.Reliability(),
        constraints=rules,
        budget=23,
        batch=4,
    )
    each = np.array([stats.norm.sf([3, 3.3]).sum(), *stats.norm.sf([math.log(20), 3.5])])
    assert holds((found := study.reliability()).estimate, 1 - np.prod(1 - each), 0.05)
    assert [*found.shares.values()] == pytest.approx(each / each.sum(), abs=0.02)
    assert holds(found.by_constraint["g"], each[1], 0.1) and study.best is None
    assert "Shares of the failures: f 5" in study.summary()


def test_a_second_way_to_fail_is_found_before_the_stop():
    def margin(a, b):
        return min(3 - a, 12 + 4 * b)

    study = gs.run(margin, PAIR, "reliability", constraints="y >= 0", budget=70, stop="interval")
    assert holds(study.reliability().estimate, 2 * stats.norm.sf(3), 0.1)


def test_with_no_failure_seen_it_neither_stops_nor_says_zero():
    settings = {"constraints": "y <= 50", "budget": 16, "stop": "interval"}
    study = gs.run(lambda a, b: a + math.sin(b), PAIR, "reliability", **settings)
    assert len(study) == 16 and 0 < study.reliability().probability < 1e-9
    assert "No run has broken the specification" in study.summary()


@pytest.mark.parametrize("how", ["crash", "flag"])
def test_a_crash_or_a_flag_is_no_safe_run(how):
    def simulator(a, b):
        if how == "flag":
            return {"y": b, "ok": float(a < 2)}
        return {"y": b if a < 2 else math.nan}

    study = gs.Study(
        PAIR, "reliability", constraints=["y <= 3.5", "ok >= 1"][: 1 + (how == "flag")]
    )
    while len(study) < 45:
        study.tell(x := study.ask(3), [simulator(*point) for point in x.tolist()])
    found = study.reliability()
    assert found.probability == pytest.approx(stats.norm.sf(2), rel=0.35)
    assert found.shares["ok" if how == "flag" else "crash"] > 0.9
    assert ("A crash counts as a failure" in study.summary()) == (how == "crash")


def test_the_limit_may_be_on_a_derived_number():
    def simulator(a, b):
        return (2 + a / 4) * np.sin(np.linspace(0, math.pi, 21)) + b / 3

    settings = {"constraints": "peak <= 3", "derived": {"peak": "max(y)"}, "budget": 12}
    study = gs.run(simulator, PAIR, "reliability", batch=3, **settings)
    assert holds(study.reliability().estimate, stats.norm.sf(2.4), 0.05)
    assert holds(study._answer.robustness.earlier(9).estimate, stats.norm.sf(2.4), 0.1)


@pytest.mark.slow
def test_the_moments_and_sobol_indices_are_ishigamis():
    def ishigami(x):
        a, b, c = x.unbind(-1)
        return {"y": a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin(), "other": 2 * a}

    space = [gs.Random(stats.uniform(-math.pi, 2 * math.pi))] * 3
    study = gs.run(ishigami, space, "approximate:output=y", budget=90, batch=20, vectorized=True)
    found = study.propagation()
    assert holds(found.mean, 3.5, 0.02) and holds(found.std, 3.7208, 0.03)
    first, total = (
        [own.value for own in k.values()] for k in (found.sobol_first, found.sobol_total)
    )
    assert first + total == pytest.approx([0.314, 0.442, 0, 0.558, 0.442, 0.244], abs=0.04)
    assert holds(study.propagation("other").quantile(0.9), 1.6 * math.pi, 0.01)


def test_few_runs_give_wide_intervals():
    study = gs.Study(PAIR, "approximate", initial=6)
    study.tell(x := study.ask(6), (2 * x).sin().sum(-1))
    _, low, high = study.propagation().mean
    assert low < -0.1 < 0.1 < high and "y has a mean between" in study.summary()


def test_seeds_in_lockstep_propose_what_a_study_does():
    limit = {"g": lambda x: x[..., 0] + x[..., 1].square() / 5 - 3}
    problem = Problem("bend", lambda x: x.sum(-1), PAIR, limits=limit)
    result = gs.compare(problem, goal="reliability", seeds=2, budget=14, batch=2)
    assert (result.finals.probability_error < 0.1).all()
    settings = {"constraints": "g <= 0", "budget": 8, "batch": 2, "seed": 1, "vectorized": True}
    study = gs.run(lambda x: {"g": limit["g"](x)}, PAIR, "reliability", initial=4, **settings)
    torch.testing.assert_close(result.samples("bend", "default")[1][:8], study.x, atol=1e-4, rtol=0)
    with pytest.raises(gs.InputError, match=r"only gs\.Reliability"):
        gs.compare(problem, goal="approximate", seeds=2, budget=14)


def test_a_heavy_tail_is_no_penalty():
    space = {"a": gs.Random(stats.lognorm(1.2)), "b": gs.Random(stats.lognorm(1))}
    study = gs.run(lambda a, b: a * b, space, "reliability", constraints="y <= 500", budget=40)
    truth = stats.norm.sf(math.log(500) / math.hypot(1.2, 1))
    assert holds(study.reliability().estimate, truth, 0.1)
