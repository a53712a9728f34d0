"""Probabilities of failure and designs at jumps and at crashes, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import gpsample as gs
from gpsample.bench.problems.problem import Problem
from gpsample.goals.reliability.search.branches import BranchedExcess

pytestmark = pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")

LOAD = gs.Random(stats.norm(80, 5))


def standard(names):
    return dict.fromkeys(names, gs.Random(stats.norm()))


def sag(load, strength):
    return load / strength + 5 * (load >= strength)


def assert_states(found, truth):
    # One 95% interval in twenty misses, so it gets the same 2% as those of smooth problems.
    assert 0.98 * found.low <= truth <= 1.02 * found.high
    assert found.high < 3 * found.low
    assert found.probability == pytest.approx(truth, rel=0.25)


def test_an_excess_with_branches_has_the_chances_of_drawn_ones():
    generator = torch.Generator().manual_seed(0)
    mean = 1.5 * torch.randn(3, 1, 1, 30, generator=generator).double()
    std = 0.5 + torch.rand(3, 1, 1, 30, generator=generator).double()
    border, first, second = mean + std * torch.randn(3, 100_000, 1, 30, generator=generator)
    drawn = (first.where(border > 0, second) > 0).double().mean(0)
    found = BranchedExcess(mean, std).normal()
    chance = torch.special.ndtr(found.mean / found.std)[0]
    torch.testing.assert_close(chance, drawn, atol=0.006, rtol=0)


def test_a_border_is_in_no_doubt_where_both_branches_agree():
    mean = torch.tensor([[0, 0, 1.0], [-9, 9, -9], [-9, 9, 9]]).double()[:, None, None]
    excess = BranchedExcess(mean, torch.tensor([1, 1e-5, 1e-5]).double()[:, None, None, None])
    found = excess.normal()
    passes, fails, undecided = (found.mean / found.std).flatten().tolist()
    assert passes < -1e5 and fails > 1e5 and undecided == pytest.approx(-1)
    assert excess.level(0).flatten().tolist() == [-9, 9, -1]
    assert excess.loadings[:, 0, 0, 2].tolist() == [-1, 0, 0]


@pytest.mark.slow
def test_the_probability_of_snapping_through(device):
    space = {"load": LOAD, "strength": gs.Random(stats.norm(100, 5))}
    study = gs.run(
        sag, space, "reliability", constraints="y <= 2", budget=60, batch=10, device=device
    )
    assert_states(study.reliability(), stats.norm.sf(20 / math.sqrt(50)))


@pytest.mark.slow
def test_the_limit_may_lie_within_both_branches():
    def slip(a, b):
        return b + 3 * (a > 2)

    study = gs.run(slip, standard("ab"), "reliability", constraints="y <= 3", budget=70, batch=10)
    truth = stats.norm.cdf(2) * stats.norm.sf(3) + stats.norm.sf(2) / 2
    assert_states(study.reliability(), truth)


@pytest.mark.slow
def test_a_design_keeps_its_probability_at_a_jump():
    study = gs.run(
        lambda load, strength: {"sag": sag(load, strength), "mass": strength},
        {"load": LOAD, "strength": gs.Real(80, 130, std=5)},
        gs.Minimize("mass"),
        constraints=[gs.Constraint("sag", high=2, probability=0.999)],
        budget=60,
        batch=10,
    )
    strength = study.recommend().x[1].item()
    assert 0.5e-3 < stats.norm.sf((strength - 80) / math.sqrt(50)) < 1.03e-3


def test_two_runs_beyond_a_jump_are_a_border_and_no_islands():
    grid = torch.cartesian_prod(torch.linspace(-3, 2, 6), torch.linspace(-3, 3, 4)).double()
    x = torch.cat([grid, grid.new_tensor([[2.3, -0.5], [2.3, 0.5]])])
    study = gs.Study(standard("ab"), "reliability", constraints="y <= 2", initial=0)
    study.tell(x, x[:, 1] / 10 + 5 * (x[:, 0] > 2.15))
    found = study.reliability()
    assert found.low < stats.norm.sf(2.15) < found.high
    beyond = found.states.place(found.nominal, x.new_tensor([[[3.5, 0]]]))
    assert found.states.excess(beyond).mean > 0
    assert ((study.ask(6)[:, 0] - 2.3).abs() < 0.7).sum() >= 3


def test_an_output_that_says_only_pass_or_fail_has_a_border():
    def passes(a, b, c):
        return float(a - 0.5 * c < 3.3)

    space = standard("abc")
    study = gs.run(passes, space, "reliability", constraints="y >= 1", budget=70, batch=10)
    assert_states(study.reliability(), stats.norm.sf(3.3 / math.hypot(1, 0.5)))


@pytest.mark.slow
def test_a_crash_is_found_on_the_far_side_from_a_jump():
    def simulator(a, b, c, d):
        return math.nan if c - a > 4.7 else b * d / 15 + 6 * (a + b > 4.7)

    space = standard("abcd")
    study = gs.run(simulator, space, "reliability", constraints="y <= 4", budget=100, batch=10)
    assert_states(study.reliability(), 2 * stats.norm.sf(4.7 / math.sqrt(2)))
    assert study.reliability().shares["crash"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_seeds_in_lockstep_each_find_the_jump():
    limit = {"g": lambda x: x[..., 1] / 10 + 5 * (x[..., 0] > 2.8) - 2}
    problem = Problem("snap", lambda x: x.sum(-1), standard("ab"), limits=limit)
    result = gs.compare(problem, goal="reliability", seeds=3, budget=54, batch=10)
    assert np.all(result.finals.probability_error < 0.15)
