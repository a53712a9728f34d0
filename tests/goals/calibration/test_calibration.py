"""Calibration, against linear algebra, SciPy and posteriors summed on a grid."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.testing import assert_close

import gpsample as gs
from gpsample.goals.calibration.change_kernels import LOCAL
from gpsample.goals.calibration.shared_process import SharedProcess
from gpsample_kernels import Stream, ensemble

T = np.linspace(0, 3, 40)
NOISE = np.random.default_rng(1).normal(size=40)


def decay(a, k, level=0):
    return a * np.exp(-k * T) + level


def on_grid(function, data, std, space):
    """The 95% intervals [2, 2] of two parameters."""
    axes = [np.linspace(*ends, 700) for ends in space.values()]
    chi2 = np.square((function(*np.meshgrid(*axes, [0], indexing="ij")[:2]) - data) / std).sum(-1)
    density = np.exp((chi2.min() - chi2) / 2)
    shares = (density.sum(1 - i).cumsum() / density.sum() for i in (0, 1))
    return np.array([np.interp([0.025, 0.975], *own) for own in zip(shares, axes, strict=True)]).T


@pytest.mark.parametrize("known", [True, False])
def test_a_linear_fit_has_the_intervals_of_the_textbook(known, device):
    design = np.stack([T[::4] ** power for power in range(3)], -1)
    data = design @ [1, -2, 0.5] + 0.05 * NOISE[::4]
    goal = gs.Match(data, 0.05 if known else None)
    fit = gs.run(lambda x: design @ x, [(-4, 4)] * 3, goal, budget=12, device=device).calibration()
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    std, law = (0.05, stats.norm) if known else (math.sqrt(squares / 7), stats.t(7))
    covariance = std**2 * np.linalg.inv(design.T @ design)
    half = law.ppf(0.975) * (sizes := np.sqrt(covariance.diagonal()))
    assert fit.x.numpy() == pytest.approx(best, abs=1e-5) and fit.noise["y"] == pytest.approx(std)
    assert np.ptp(torch.stack(fit.interval()).numpy(), axis=0) == pytest.approx(2 * half, rel=0.08)
    assert fit.correlation.numpy() == pytest.approx(covariance / np.outer(sizes, sizes), abs=0.05)
    assert fit.matches and not fit.undetermined and not fit.doubts
    assert fit.chi2 == pytest.approx(squares / std**2, rel=1e-6)


@pytest.mark.slow
def test_a_curved_fit_is_scipys_and_its_intervals_are_a_grids():
    space, data = {"a": (0.1, 3), "k": (0.1, 8)}, decay(1, 3) + 0.15 * NOISE
    study = gs.run(decay, space, gs.Match(data, 0.15), budget=25)
    best = optimize.least_squares(lambda x: decay(*x) - data, [1, 3], xtol=1e-12).x
    fit, expected = study.calibration(), on_grid(decay, data, 0.15, space)
    assert fit.x.numpy() == pytest.approx(best, rel=2e-3) and study.recommend().x.equal(fit.x)
    assert (
        abs(torch.stack(fit.interval()).numpy() - expected) < 0.06 * np.ptp(expected, axis=0)
    ).all()
    assert fit.draws(5000).shape == (5000, 2) and not fit.draws(9).equal(fit.draws(9, seed=1))


@pytest.mark.slow
def test_parameters_that_only_count_as_a_product_are_named():
    def product(a, b, k, idle):
        return decay(a * b, k)

    space = {"a": (0.5, 4), "b": (0.5, 4), "k": (0.5, 3), "idle": (0, 1)}
    study = gs.run(product, space, gs.Match(decay(3, 1) + 0.03 * NOISE, 0.03), budget=40, batch=4)
    fit = study.calibration()
    assert fit.undetermined == ["a", "b", "idle"] and fit.correlation[0, 1] < -0.7
    low, high = fit.interval()
    assert low[0] < 1.2 and high[2] - low[2] < 0.3
    # Along ab = 3 the density of a is 1/a, from 0.75 to 4, so that its interval ends at 3.84.
    assert high[0] > 3.3
    assert "do not determine a, b, idle" in study.summary()


@pytest.mark.parametrize(("noise", "words"), [(0.01, "χ² is"), (None, "follow a shape")])
def test_data_that_no_parameters_can_match_are_said_to_be_so(noise, words):
    data = decay(1, 1) + 0.1 * np.sin(5 * T) + 0.01 * NOISE
    with pytest.warns(gs.GpsampleWarning, match=f"can match the data: .*{words}"):
        study = gs.run(decay, {"a": (0.1, 3), "k": (0.1, 8)}, gs.Match(data, noise), budget=16)
    assert not study.calibration().matches


@pytest.mark.slow
def test_it_leaves_a_wrong_basin():
    def ringing(size, frequency):
        return size * np.sin(frequency * T)

    space, data = {"size": (0.5, 2), "frequency": (2, 12)}, ringing(1.2, 10.7) + 0.02 * NOISE
    local = optimize.least_squares(
        lambda x: ringing(*x) - data, [1.25, 7], bounds=([0.5, 2], [2, 12])
    )
    assert abs(local.x[1] - 10.7) > 1
    fit = gs.run(ringing, space, gs.Match(data, 0.02), budget=30).calibration()
    assert fit.x.tolist() == pytest.approx([1.2, 10.7], abs=0.02)


@pytest.mark.slow
def test_two_fits_that_are_as_good_are_both_given():
    def even(a, k):
        return decay(a * a, k)

    goal = gs.Match(decay(1, 1) + 0.02 * NOISE, 0.02)
    study = gs.run(even, {"a": (-1.5, 2), "k": (0.3, 3)}, goal, budget=45, batch=3)
    fit = study.calibration()
    assert 0.3 < (fit.draws()[:, 0] > 0).double().mean() < 0.7
    assert fit.alternatives[:, 0].tolist() == pytest.approx([-fit.x[0].item()], abs=0.01)
    assert "Another fit is about as good" in study.summary()


def test_few_runs_give_wide_intervals_and_say_so():
    space, goal = {"a": (0.1, 3), "k": (0.1, 8)}, gs.Match(decay(1, 1) + 0.01 * NOISE, 0.01)
    study = gs.Study(space, goal)
    with pytest.raises(gs.GpsampleError, match="needs 3 results"):
        study.calibration()
    early = gs.advance(study, decay, budget=4).calibration()
    assert "run more" in early.doubts[0]
    assert (early.std > 3 * gs.advance(study, decay, budget=18).calibration().std).all()


@pytest.mark.slow
def test_the_posterior_keeps_to_rules_and_to_fixed_inputs():
    space = {"a": (0, 2), "k": (1, 1), "level": (0, 1)}
    goal = gs.Match(decay(0.7, 1, 0.3) + 0.05 * NOISE, 0.05)
    fit = gs.run(decay, space, goal, constraints="a + level = 1", budget=12).calibration()
    slope = np.exp(-T) - 1
    assert fit.x[0] == pytest.approx(0.7 + 0.05 * slope @ NOISE / (slope @ slope), abs=1e-4)
    assert fit.std[0] == pytest.approx(0.05 / np.linalg.norm(slope), rel=0.1) and fit.std[1] == 0
    assert_close(fit.draws()[:, [0, 2]].sum(-1), torch.ones(1000).double())
    with pytest.warns(gs.GpsampleWarning, match="can match"):
        limited = gs.run(
            decay, space, goal, constraints="a + level <= 0.6", budget=14
        ).calibration()
    assert limited.draws()[:, [0, 2]].sum(-1).max() <= 0.6 < limited.x[[0, 2]].sum() + 1e-3


def test_the_slopes_of_the_local_model_are_autograds(rand):
    x, at = rand(2, 9, 3), rand(2, 4, 3)
    y = torch.cat([(3 * x).sin(), x.square()], -1)
    y[1, 4] = math.nan
    model = SharedProcess.fit(x, y, torch.zeros_like(x[:, :1, 0]).long(), LOCAL)
    assert_close(model.moments(x[:, :4])[0] @ model.vectors, y[:, :4], atol=1e-4, rtol=0)
    *_, slopes, rise = model.linearised(at)
    by_mean, by_variance = torch.autograd.functional.jacobian(model.moments, at)
    assert_close(slopes, torch.einsum("bcrbcd->bcdr", by_mean))
    assert_close(rise, torch.einsum("bcbcd->bcd", by_variance))


def test_the_walkers_find_a_thin_normal(device):
    stream = Stream.from_seeds(torch.zeros(1, dtype=torch.long, device=device))
    root = torch.tensor([[1, 0], [0.999, 0.02]], dtype=torch.float64, device=device)

    def log_density(x):
        return -(x @ root.inverse().T).square().sum(-1) / 2

    x = ensemble.walk(log_density, 0.01 * stream.normal(4000, 2), 150, stream.fork(1))
    assert_close((x[0] @ root.inverse().T).T.cov(), torch.eye(2).to(x), atol=0.08, rtol=0)


@pytest.mark.slow
def test_the_page_shows_the_fit_its_residuals_and_the_pairs():
    goal = gs.Match({"f": gs.Curve(T, decay(1, 1) + 0.02 * NOISE), "m": 2}, {"f": 0.02, "m": 0.1})

    def simulator(a, k):
        return {"f": gs.Curve(T, decay(a, k)), "m": a + k}

    page = gs.report.html(gs.run(simulator, {"a": (0.1, 3), "k": (0.1, 8)}, goal, budget=14))
    for words in "Fit of f", "Residuals of f", "Residuals of all", "in pairs", "95% interval":
        assert words in page


def test_what_a_calibration_cannot_take_is_refused():
    goal = gs.Match(T, 1)
    with pytest.raises(gs.InputError, match="is a choice"):
        gs.Study({"a": (0, 1), "kind": gs.Choice(["p", "q"])}, goal)
    with pytest.raises(gs.InputError, match=r"gs.Match\(noise"):
        gs.Study({"a": (0, 1)}, goal).tell([[0.5]], T, noise=0.1)
    with pytest.raises(gs.GpsampleError, match="no data to match"):
        gs.Study({"a": (0, 1)}, "min").calibration()
