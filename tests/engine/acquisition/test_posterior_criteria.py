"""Criteria of the whole posterior, against BoTorch's on a GPyTorch model of the same process."""

from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.max_value_entropy_search import _sample_max_value_Gumbel
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from torch.testing import assert_close

import gpsample as gs
from gpsample import criteria
from gpsample.engine.acquisition.lookahead import log_expected_fall

pytestmark = pytest.mark.filterwarnings("ignore")
CUBE = torch.tensor([[0.0, 0], [1, 1]]).double()
POINTS = torch.quasirandom.SobolEngine(2, True, 1).draw(26).double()
X, NEW = POINTS[:14], POINTS[14:]
Y = (6 * X[:, 0]).sin() * (4 * X[:, 1]).cos() + 0.2 * (97 * X.sum(-1)).sin()


@pytest.fixture(scope="module")
def ours():
    model = gs.Kriging("matern52", nugget=0.05, lengthscale=0.35).fit(X, Y)
    return criteria.Posterior.of(model)


@pytest.fixture(scope="module")
def theirs(ours):
    """It maximises. A constant of huge variance stands for Kriging's unknown mean."""
    matern = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5)).double()
    matern.base_kernel.lengthscale, matern.outputscale = 0.35, ours.model.process_std[0] ** 2
    (constant := gpytorch.kernels.ConstantKernel().double()).constant = torch.tensor(1e4).double()
    parts = {"covar_module": matern + constant, "mean_module": gpytorch.means.ZeroMean()}
    noise = ours.noise_std.square().expand(len(X), 1)
    model = SingleTaskGP(X, -Y[:, None], noise, outcome_transform=None, **parts)
    return model.eval().requires_grad_(False)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def agree(found, expected, share):
    """To within a share of the largest value."""
    assert_close(found.flatten(), expected, rtol=0, atol=share * expected.max().item())


def test_the_two_models_are_the_same(ours, theirs):
    posterior = theirs.posterior(NEW)
    agree(-ours.predict(NEW[None]).mean, posterior.mean[:, 0], 1e-4)
    agree(ours.covariance(NEW[None]), posterior.covariance_matrix.flatten(), 1e-4)
    agree(ours.covariance_with(NEW[None])(NEW[None]), posterior.covariance_matrix.flatten(), 1e-4)


def test_noisy_ei(ours, theirs):
    expected = acq.qLogNoisyExpectedImprovement(theirs, X, sampler(2**14), prune_baseline=False)
    found = criteria.log_nei(ours, draws=1024)(NEW[None]).exp()
    agree(found, expected(NEW[:, None]).exp(), 0.01)
    plain = criteria.log_ei(*ours.predict(NEW[None]), ours.best).exp()
    assert (plain - found).abs().max() > 0.05 * found.max()


def test_the_ei_of_a_batch(ours, theirs):
    batches = NEW.view(4, 3, 2)
    expected = acq.qLogExpectedImprovement(theirs, -ours.best.item(), sampler(2**14))(batches)
    draws = ours.sample(batches[:, None], 2**14).permute(0, 3, 2, 1)
    agree(criteria.log_qei(draws, ours.best).exp(), expected.exp(), 0.01)


def test_the_knowledge_gradient(ours, theirs):
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 2)
    now, settings = (
        theirs.posterior(grid[:, None]).mean.max(),
        {"num_restarts": 2, "raw_samples": 64},
    )
    gradient = acq.qKnowledgeGradient(theirs, 64, sampler(64), current_value=now)
    expected = gradient.evaluate(NEW[5:9, None], bounds=CUBE, **settings).detach()
    agree(criteria.log_kg(ours)(NEW[None, 5:9]).exp(), expected, 0.05)
    assert (
        criteria.log_kg(ours, steps=0)(NEW[None]) <= criteria.log_kg(ours)(NEW[None]) + 0.02
    ).all()


def test_draws_of_the_least_value(ours, theirs):
    found = ours.least_values(2048)[0]
    expected = -_sample_max_value_Gumbel(theirs, ours.candidates[0], 2048)
    shares = torch.tensor([0.25, 0.5, 0.75]).double()
    assert_close(found.quantile(shares), expected.quantile(shares), rtol=0, atol=0.1 * found.std())


def test_max_value_entropy_search(ours, theirs):
    expected = acq.qMaxValueEntropy(theirs, NEW, num_y_samples=2**13)
    expected.posterior_max_values = -ours.least_values(10).T
    agree(criteria.mes(ours, NEW[None]), expected(NEW[:, None]), 0.02)


def test_gibbon(ours, theirs):
    expected = acq.qLowerBoundMaxValueEntropy(theirs, NEW)
    expected.posterior_max_values = -ours.least_values(10).T
    agree(criteria.gibbon(ours, NEW[None]), expected(NEW[:, None]), 1e-3)


def test_joint_entropy_search(ours, theirs):
    places, values = ours.minima(12)
    expected = qJointEntropySearch(theirs, places[0], -values.T, estimation_type="LB")
    # BoTorch would average the minimum's lack of noise into that of the next result.
    likelihood = expected.conditional_model.likelihood
    likelihood.noise = torch.full_like(likelihood.noise, ours.noise_std.item() ** 2)
    agree(criteria.jes(ours)(NEW[None]), expected(NEW[:, None]), 0.01)


def test_the_minima_of_paths_are_theirs_and_have_the_posteriors_law(ours, theirs):
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 25).double()] * 2)
    _, values = ours.minima(128)
    assert (values[0] <= ours.paths(128)(grid[None]).amin(-1)[:, 0] + 0.02).double().mean() > 0.9
    exact = -theirs.posterior(grid).rsample(torch.Size([1024])).amax((1, 2))
    assert stats.ks_2samp(values[0], exact).pvalue > 0.01


@pytest.mark.parametrize("cost", [1e-12, 1e-4, 0.1, 50])
def test_the_gittins_index_is_where_ei_pays_for_a_run(ours, cost):
    def surplus(index, mean, std):
        def gain(z):
            return (index - mean - std * z) * stats.norm.pdf(z)

        top = min((index - mean) / std, 12)
        return integrate.quad(gain, min(top, 0) - 12, top, epsabs=0)[0] - cost * ours.scale.item()

    moments = zip(*(field[0].tolist() for field in ours.predict(NEW[None, :3])), strict=True)
    roots = [optimize.brentq(surplus, m - 9 * s, m + 100, (m, s), 1e-10) for m, s in moments]
    assert_close(-criteria.gittins(ours, NEW[None, :3], cost)[0], torch.tensor(roots).double())


@pytest.mark.parametrize("name", ["log_nei", "log_kg", "jes", "mes", "gibbon", "gittins"])
def test_gradients_match_differences(ours, name):
    criterion, direct = getattr(criteria, name), name in ("mes", "gibbon", "gittins")
    criterion = partial(criterion, steps=40) if name == "log_kg" else criterion
    score = (lambda x: criterion(ours, x)) if direct else criterion(ours)
    assert torch.autograd.gradcheck(
        score, NEW[None, :2].clone().requires_grad_(), rtol=0.05 if name == "log_kg" else 1e-3
    )


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_the_expected_fall_of_any_lines_matches_quadrature(seed, count):
    heights, slopes = np.random.default_rng(seed).normal(size=(2, count))
    z = np.linspace(-9, 9, 20001)
    lowest = (heights + np.outer(z, slopes)).min(1)
    expected = heights.min() - integrate.trapezoid(lowest * stats.norm.pdf(z), z)
    found = log_expected_fall(torch.tensor(heights), torch.tensor(slopes)).exp().item()
    assert found == pytest.approx(expected, rel=0.02, abs=1e-4)


def test_conditioning_on_alternatives_matches_botorchs(ours, theirs):
    y = torch.tensor([-2.0, 1.0]).double()
    found = ours.condition(NEW[None, :1], y.view(2, 1, 1))
    for row in range(2):
        told = NEW[:1], -y[row].view(1, 1)
        expected = theirs.condition_on_observations(*told, noise=ours.noise_std**2).posterior(NEW)
        agree(-found.predict(NEW[None]).mean[row], expected.mean[:, 0], 1e-3)
    assert found.best.shape == (2, 1, 1) and found.best[0] < ours.best
