"""Shortcuts that must change no result, and jobs that are too large."""

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.core import limits
from gpsample.engine.gp.kernels import families as kernels

HARTMANN = gs.problems.get("hartmann6")


@pytest.mark.parametrize(
    "strategy", ["qor", "qor:spread=false", "qor:probability=0.9:distance=0.1"]
)
@pytest.mark.parametrize("goal", ["near-min:0.5", "band:-0.6:-0.5"])
def test_skipping_variances_leaves_the_same_winners(strategy, goal, monkeypatch, rand):
    x = rand(60, 6).cpu()

    def winners(shortlist):
        monkeypatch.setattr("gpsample.goals.region.qor._SHORTLIST", shortlist)
        study = gs.Study(HARTMANN.space, goal, strategy, initial=0)
        study.tell(x, HARTMANN(x))
        return study.ask(10)

    assert torch.equal(winners(1), winners(10**6))


@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "any"])
def test_no_std_exceeds_its_bound_and_the_fast_mean_is_the_mean(kernel, rand):
    x, new = rand(3, 25, 2), 5 * rand(500, 2) - 2
    model = gs.Kriging(kernel).fit(x, (9 * x).sin().prod(-1), mask=rand(3, 25) > 0.1, warn=False)
    mean, std = model.predict(new)
    assert (std <= model.in_cube.largest_std[:, None]).all()
    assert_close(model.predict_mean(new), mean)
    assert_close(model.predict_mean(new.requires_grad_()), mean)


@pytest.mark.parametrize(("name", "n"), [("branin", 40), ("peaks", 60), ("hartmann6", 80)])
def test_newton_steps_fit_as_well_as_quasi_newton_ones(name, n, monkeypatch, rand):
    problem = gs.problems.get(name)
    x = rand(4, n, problem.space.dim)
    y = problem(problem.space.from_unit(x))
    scored = gs.Kriging().fit(x, y).log_likelihood
    monkeypatch.setattr(kernels, "MOST_INPUTS_FOR_SCORING", 0)
    assert (scored > gs.Kriging().fit(x, y).log_likelihood - 0.5).all()


def test_hyperparameters_from_a_subset_still_interpolate_every_sample(monkeypatch, rand):
    monkeypatch.setattr(kernels.Kernel, "most_searched", 60)
    x = rand(150, 3)
    y = (4 * x).sin().sum(-1)
    assert_close(gs.Kriging("matern52", nugget=0).fit(x, y).predict(x).mean, y, rtol=0, atol=1e-4)


def test_jobs_beyond_the_limits_are_refused_before_any_work(monkeypatch):
    def simulator(x):
        pytest.fail("the simulator ran")

    for work, words in [
        (
            lambda: gs.run(simulator, [(0, 1)], "min", budget=10**7),
            "limit of 1,000,000.*lola-voronoi",
        ),
        (lambda: gs.Study([(0, 1)] * 10_001, "min"), "10,001 inputs"),
        (lambda: gs.Study([(0, 1)], "min").ask(10**6), "in parts"),
        (lambda: gs.compare("branin", budget=20, seeds=10**6), "from 1 to 10000"),
        (lambda: gs.compare("branin", budget=10**7), "limit of 1,000,000"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            work()
    monkeypatch.setattr(limits, "available", lambda device: 1e9)
    with pytest.raises(
        gs.InputError, match=r"needs about 3\.2 GB, but cpu has 1\.0 GB free; use fewer"
    ):
        gs.Kriging().fit(torch.rand(10_000, 1), torch.rand(10_000))
    with pytest.raises(gs.InputError, match="lower the strategy's candidates"):
        gs.run(sum, [(0, 1)] * 6, "band:1:2", "qor:candidates=1000000", budget=20, initial=9)
