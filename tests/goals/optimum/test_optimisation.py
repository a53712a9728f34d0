"""Finding an optimum: the search, the schedules, and the hard cases."""

import math
import statistics
from functools import partial

import moocore
import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

import gpsample as gs
from gpsample import criteria

MYSTERY = gs.problems.get("mystery")


def started(strategy, goal="min", sign=1, **settings):
    study = gs.Study(MYSTERY.space, goal, strategy, initial=12, **settings)
    x = study.ask(12)
    study.tell(x, sign * MYSTERY(x))
    return study


def grid(steps=201):
    return torch.cartesian_prod(*[torch.linspace(0, 5, steps, dtype=torch.float64)] * 2)


@pytest.mark.parametrize("name", [n for n in gs.problems.names() if gs.problems.get(n).objectives])
def test_each_trade_offs_hypervolume_is_one_that_a_survey_nears_and_cannot_beat(name, rand):
    problem = gs.problems.get(name)
    x = (1.2 * rand(100_000, len(problem.space.inputs)) - 0.1).clamp(0, 1)
    losses = torch.stack([*problem.exactly(problem.space.from_unit(x)).values()], -1)
    volume = moocore.hypervolume(losses.cpu().numpy(), ref=[*problem.reference.values()])
    assert 0.8 * problem.optimum < volume <= problem.optimum


@pytest.mark.parametrize(
    "name", [n for n in gs.problems.names() if not gs.problems.get(n).objectives]
)
def test_each_problems_optimum_is_one_that_scipy_cannot_beat(name, rand):
    problem = gs.problems.get(name)
    bounds = [(entry.low, entry.high) for entry in problem.space.inputs.values()]
    limits = [
        {"type": "ineq", "fun": lambda x, g=g: -g(torch.tensor(x)).item()}
        for g in problem.limits.values()
    ]
    start = np.array(problem.optimizers[0])
    found = optimize.minimize(
        lambda x: problem(x).item(), start, method="SLSQP", bounds=bounds, constraints=limits
    )
    assert found.fun == pytest.approx(problem.optimum, rel=1e-5, abs=1e-5)
    y, *others = problem.simulate(problem.space.from_unit(rand(50_000, len(bounds)))).values()
    assert y[sum(g.relu() for g in others) + 0 * y == 0].min() >= problem.optimum - 1e-5


@pytest.mark.parametrize(
    ("strategy", "criterion"),
    [
        ("ei", criteria.log_ei),
        ("gei:g=5", partial(criteria.log_gei, g=5)),
        ("cool", partial(criteria.log_gei, g=20)),
        ("poi:epsilon=0.5", partial(criteria.log_poi, epsilon=0.5)),
        ("lcb:b=2.5", partial(criteria.lcb, b=2.5)),
        ("wb2", criteria.wb2),
        ("mean", criteria.predicted_mean),
        ("max-variance", criteria.variance),
        (lambda mean, std, best: std**2 - mean,) * 2,
    ],
)
def test_the_proposal_beats_a_dense_grid(strategy, criterion, device):
    study = started(strategy, device=device)
    scores = criterion(*study.model.predict(torch.cat([study.ask(), grid()])), study.y.min())
    assert scores[0] >= scores[1:].max() - 5e-3


def test_wb3_lowers_the_largest_variance_almost_as_far_as_any_point_can():
    study = started("wb3")

    def remaining(x):
        return study.model.condition(x[None], [0.0]).predict(grid(41)).std.max()

    assert remaining(study.ask()[0]) <= 1.05 * min(map(remaining, grid(11)))


def test_a_batch_maximises_the_criterion_of_the_conditioned_model():
    def shortfall(seed):
        study = started("ei", seed=seed)
        first, second = study.ask(2)[:, None]
        believed = study.model.predict_mean(first)
        apart = grid()[(grid() - first).norm(dim=-1) > 0.04 * 5]
        prediction = study.model.condition(first, believed).predict(torch.cat([second, apart]))
        scores = criteria.log_ei(*prediction, study.y.min().minimum(believed))
        return (scores[1:].max() - scores[0]).item()

    assert statistics.median(map(shortfall, range(30))) < 5e-3


@pytest.mark.parametrize("strategy", [None, "ei", "thompson", "switch"])
def test_the_optimum_is_found_where_the_initial_design_misses_it(strategy, device):
    problem = gs.problems.get("camelback")
    settings = {"budget": 45, "initial": 10, "stop": "target:-1.025", "device": device}
    study = gs.run(problem, problem.space, "min", strategy, **settings)
    assert study.y[:10].min() > -1
    assert study.best.y <= -1.025
    assert study.stop_reason.startswith("target")


def test_the_default_leaves_a_finished_basin_for_a_deeper_one_seen_only_at_its_rim():
    def wells(x):
        wide, narrow = ((x - centre).square().sum(-1) for centre in (0.25, 0.8))
        return -(-8 * wide).exp() - 1.3 * (-40 * narrow).exp()

    first = gs.run(wells, [(0, 0.6)] * 3, "min", budget=20, vectorized=True)
    assert first.best.y < -0.999
    study, rest = gs.Study([(0, 1)] * 3, "min"), torch.tensor([[0.65, 0.7, 0.9], [0.6, 0.6, 0.6]])
    study.tell(x := torch.cat([first.x, rest]), wells(x))
    gs.advance(study, wells, budget=60, vectorized=True, stop="target:-1.25")
    assert study.best.y <= -1.25


def test_switch_explores_five_points_and_then_descends():
    study = gs.advance(started("switch"), MYSTERY, budget=16)
    for criterion in (criteria.variance, criteria.predicted_mean):
        x = study.ask()
        scores = criterion(*study.model.predict(torch.cat([x, grid()])), study.y.min())
        assert scores[0] >= scores[1:].max() - 5e-3
        study.tell(x, MYSTERY(x))


def test_every_other_point_is_local_with_a_period_of_two():
    study = gs.advance(started("max-variance:local_every=2"), MYSTERY, budget=13)
    mean = study.model.predict_mean(torch.cat([study.ask(), grid()]))
    assert mean[0] <= mean[1:].min() + 1e-3


@pytest.mark.parametrize("strategy", [None, "ei", "wb2"])
def test_proposals_depend_on_neither_the_outputs_scale_nor_its_sign(strategy):
    expected = started(strategy).ask(3)
    assert_close(started(strategy, sign=1000).ask(3), expected, rtol=0, atol=1e-4)
    assert_close(started(strategy, "max", sign=-1).ask(3), expected, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "best"), [(lambda x: x, 0), (lambda x: (x - 0.3) ** 2, 0.3)])
def test_150_steps_on_a_trivial_function_repeat_no_point(function, best):
    study = gs.run(function, {"x": (0, 1)}, "min", budget=150)
    assert len(study.x.unique()) == 150
    assert study.best.x.item() == pytest.approx(best, abs=1e-4)


def test_ei_ranks_points_when_every_sample_is_at_a_minimum():
    study = gs.Study([(0, 2 * math.pi)], "min", "ei")
    x = torch.tensor([0, math.pi, 2 * math.pi], dtype=torch.float64)
    study.tell(x, x.sin() ** 2)
    new = torch.linspace(0.3, 1.2, 5, dtype=torch.float64, requires_grad=True)
    scores = criteria.log_ei(*study.model.predict(new), study.y.min())
    assert len(scores.unique()) == 5
    assert (torch.autograd.grad(scores.sum(), new)[0].abs() > 0.01).all()
    assert (study.ask() - x).abs().min() > 0.1


def test_two_asks_without_a_tell_are_well_separated():
    study = started(None)
    assert torch.pdist(torch.cat([study.ask(3), study.ask(3)]) / 5).min() > 0.025


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, "ei"])
def test_proposals_learn_to_avoid_where_the_simulator_fails(strategy):
    with pytest.warns(gs.GpsampleWarning, match="runs failed"):
        study = gs.run(
            lambda x: -x if x <= 0.7 else None, {"x": (0, 1)}, "min", strategy, budget=30
        )
    assert study.best.y < -0.69
    assert study.y[-15:].isnan().sum() <= 5


def test_looking_at_a_study_changes_no_proposal():
    def look(study):
        return study.model, study.summary(), study._assessment.prospect(criteria.wb2), torch.rand(1)

    runs = [gs.advance(started(None), MYSTERY, budget=17, callback=c).x for c in (None, look)]
    assert torch.equal(*runs)


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "budget"), [(1, 50), (5, 80)])
def test_the_default_follows_a_narrow_rotated_valley_where_ei_stalls(batch, budget):
    def valley(x):
        a, b, c = (x - 0.37).unbind(-1)
        height = 1e5 * (a + b - c) ** 2 + 300 * (a - b) ** 2 + (a + b + 2 * c) ** 2
        return height * (1 + 0.2 * (3 * a).sin())

    problem = gs.problems.Problem("valley", valley, [(0, 1)] * 3, optimum=0)
    finals = gs.compare(problem, [None, "ei"], budget=budget, batch=batch, seeds=3).finals
    ours, theirs = (own.best.median() for _, own in finals.groupby("strategy", sort=False))
    assert ours < 1e-4 and theirs > 100 * ours


def test_the_default_maximises_as_it_minimises():
    problem = gs.problems.get("branin")
    low, high = (
        gs.run(lambda x, s=sign: s * problem(x), problem.space, goal, budget=30, vectorized=True)
        for sign, goal in [(1, "min"), (-1, "max")]
    )
    assert max(low.best.y, -high.best.y) < problem.optimum + 1e-2


def test_the_default_spreads_out_on_a_plateau():
    def clipped(x):
        return (x - 0.3).square().sum(-1).clamp_min(0.05)

    study = gs.run(clipped, [(0, 1)] * 2, "min", budget=40, vectorized=True)
    assert study.best.y == 0.05 and torch.pdist(study.x).min() > 0.005
