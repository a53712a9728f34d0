"""Criteria of draws and of the posterior, as strategies."""

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample import criteria
from gpsample.study.strategies import as_strategy

SIZES = {"budget": 12, "initial": 8}


def upper_bound(draws, step):
    return -(draws.mean(0) - (1 + 1 / (1 + step)) * (draws - draws.mean(0)).abs()).amin(1).mean(0)


def lowest_path(posterior, x):
    return -posterior.paths(1)(x)[0]


def fantasy(model, x):
    """How far the best sample's std would fall, by conditioning on each point in turn."""
    each = x.movedim(1, 0)[:, :, None]
    after = model.condition(each, model.predict(x).mean.T[..., None])
    return -after.predict(model.best_known(1)).std[..., 0].T


@pytest.mark.parametrize("criterion", [upper_bound, lowest_path, fantasy, "nei", "qei", "jes"])
def test_a_criterion_runs_in_lockstep_as_it_would_alone(criterion, device):
    assert as_strategy(criterion, gs.Minimize()).batched
    settings = {"budget": 10, "initial": 8, "batch": 2, "device": device}
    together, alone = (
        gs.compare("branin", {"own": criterion}, seeds=s, **settings) for s in (3, [2])
    )
    last = (result.samples("branin", "own")[-1] for result in (together, alone))
    assert_close(*last, rtol=0, atol=1e-3)


def test_criteria_that_mix_seeds_run_alone():
    def of_draws(draws, best):
        return (best.min() - draws.amin(1)).relu().mean(0)

    def of_posterior(posterior, x):
        return criteria.log_ei(*posterior.predict(x), posterior.best.min())

    assert not gs.strategies.BatchInfill(of_draws).batched
    assert not gs.strategies.PosteriorInfill(of_posterior).batched


def test_the_step_counts_the_points_proposed():
    seen = []

    def counting(posterior, x):
        seen.append(posterior.step)
        return posterior.predict(x).std

    gs.run(
        gs.problems.get("branin").simulate,
        [(-5, 10), (0, 15)],
        "min",
        counting,
        vectorized=True,
        **SIZES,
    )
    assert sorted({*seen}) == [0, 1, 2, 3]


def test_a_batch_that_climbs_together_beats_the_one_built_point_by_point():
    gains = []

    class Watched(gs.strategies.BatchInfill):
        def propose(self, scene, count):
            posterior = criteria.Posterior.of(scene.model[0])
            batches = (
                gs.strategies.Greedy.propose(self, scene, count),
                super().propose(scene, count),
            )
            draws = posterior.sample(torch.stack(batches), 4096).permute(0, 3, 2, 1)
            gains.append(criteria.log_qei(draws, posterior.best).diff())
            return batches[1]

    gs.compare("hartmann3", Watched(criteria.log_qei), seeds=8, budget=18, initial=14, batch=4)
    assert gains[0].mean() > 0.01 and gains[0].min() > -0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nei", "qei", "kg", "mes", "gibbon", "jes", "gittins"])
def test_each_finds_a_maximum_under_a_modelled_and_a_cheap_constraint(name):
    def simulate(a, b):
        return {"y": -((a - 0.9) ** 2) - (b - 0.9) ** 2, "g": a + b}

    space, rules = {"a": (0, 1), "b": (0, 1)}, ["g <= 1.2", "a <= 0.5"]
    study = gs.run(simulate, space, "max", name, constraints=rules, batch=2, seed=0, **SIZES)
    assert (study.x[:, 0] <= 0.5).all() and study.best.y > -0.25  # the best is −0.2


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        (lambda draws, best: draws.mean(0), r"reduce over dimension 1"),
        (lambda draws, beta: draws.mean((0, 1)), "Give it a default"),
        (lambda posterior, x: x, r"to a tensor \[b, m\]"),
        (lambda posterior, x, beta: x, r"Give it a default"),
        (lambda posterior: posterior.best, "must return a function"),
        ("gittins:cost=0", "cost must be positive"),
        ("mes:draws=0", "draws"),
    ],
)
def test_mistakes_are_named(criterion, words):
    with pytest.raises(gs.InputError, match=words):
        gs.run(lambda x: x.sum(), [(0, 1)] * 2, "min", criterion, **SIZES)
