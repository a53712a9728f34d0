"""BoTorch both ways."""

from functools import partial

import gpytorch
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import gpsample as gs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def bowl(x):
    return (x - x.new_tensor([3, -1])).square().sum(-1) + x[..., 0].sin()


BOX, LOWEST = [(0, 10), (-5, 5)], -0.1102


def run(strategy=None, budget=10, **settings):
    return gs.run(bowl, BOX, "min", strategy, budget=budget, initial=8, vectorized=True, **settings)


def test_the_view_has_the_models_posterior_in_the_users_units(rand, device):
    model, x = run(budget=8, device=device).model, 5 * rand(4, 3, 2)
    view = model.to_botorch(negate=True)
    posterior = view.posterior(x)
    assert isinstance(view, Model)
    assert_close(posterior.mean[..., 0], -model.predict_mean(x))
    separate = torch.stack([model.covariance(points) for points in x])
    assert_close(posterior.distribution.covariance_matrix, separate)


def test_fantasies_are_conditioned_models(rand, device):
    model, x, new = run(budget=8, device=device).model, 5 * rand(2, 1, 2), 5 * rand(3, 2)
    view, sampler = model.to_botorch(), SobolQMCNormalSampler(torch.Size([4]), seed=0)
    drawn = sampler(view.posterior(x, observation_noise=True))
    expected = model.condition(x[1], drawn[2, 1]).predict_mean(new)
    assert_close(view.fantasize(x, sampler).posterior(new).mean[2, 1, :, 0], expected)


def test_optimize_acqf_finds_what_the_strategy_finds():
    study, bounds = run("ei", budget=8, device="cpu"), torch.tensor(BOX).double().T
    view, best = study.model.to_botorch(negate=True), -study.best.y
    with torch.random.fork_rng():
        torch.manual_seed(0)
        one, _ = optimize_acqf(acq.LogExpectedImprovement(view, best), bounds, 1, 4, 64)
        many, value = optimize_acqf(acq.qLogExpectedImprovement(view, best), bounds, 3, 2, 32)
    assert_close(study.ask(), one, rtol=0, atol=0.02)
    assert value >= acq.LogExpectedImprovement(view, best)(one[None]) - 0.05
    assert many.shape == (3, 2)


@pytest.mark.parametrize(
    "acquisition",
    [
        acq.qLogNoisyExpectedImprovement,
        partial(acq.qUpperConfidenceBound, beta=1.0),
        acq.qMaxValueEntropy,
        lambda model, best_f: acq.LogExpectedImprovement(model, best_f),
    ],
)
def test_an_acquisition_optimises_and_leaves_the_global_generator_alone(acquisition, device):
    state = torch.get_rng_state()
    study = run(acquisition, budget=16, batch=2, device=device)
    assert study.y[:8].min() > 1
    assert study.best.y < LOWEST + 0.3
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "acquisition", [partial(acq.qKnowledgeGradient, num_fantasies=4), qJointEntropySearch]
)
def test_look_ahead_acquisitions_repeat_themselves_and_obey_constraints(acquisition):
    right = gs.Constraint(lambda x: x[..., 0], low=4)
    first, second = (run(acquisition, budget=9, constraints=[right]).x for _ in range(2))
    assert torch.equal(first, second)
    assert first[:, 0].min() >= 4


def test_an_argument_that_cannot_be_supplied_is_named():
    with pytest.raises(gs.InputError, match=r"'ref_point'.*partial"):
        run(lambda model, ref_point: None)


@pytest.mark.parametrize("strategy", [None, "thompson", acq.qLogNoisyExpectedImprovement])
def test_a_botorch_model_is_the_surrogate(strategy, device):
    study = run(strategy, budget=16, batch=2, surrogate=SingleTaskGP, device=device)
    assert study.best.y < 0.5 * study.y[:8].min()
    assert isinstance(study.model.native, SingleTaskGP)
    native = study.model.native.posterior(study.space.to_unit(study.x).to(device))
    assert_close(study.model.predict_mean(study.x), native.mean[:, 0].cpu())


@pytest.mark.parametrize("negate", [False, True])
def test_the_view_of_a_warped_model_has_its_quantiles(rand, negate):
    x, query, sign = rand(14, 2), rand(1, 2), (-1) ** negate
    y = (0.5 * (9 * x[:, 0]).sin() * (8 * x[:, 1]).cos() + 8 * x[:, 1]).exp()
    model = gs.Kriging(warp="auto").fit(x, y)
    posterior = model.to_botorch(negate=negate).posterior(query)
    draws = sign * SobolQMCNormalSampler(torch.Size([4096]), seed=0)(posterior).flatten()
    median, (low, high) = model.predict_median(query), model.interval(query)
    assert model.warp is not None and high - median > 1.2 * (median - low)
    quantiles = draws.quantile(x.new_tensor([0.025, 0.5, 0.975]))
    assert_close(quantiles, torch.cat([low, median, high]), rtol=0.01, atol=0)


def test_a_fantasy_keeps_its_noise(rand):
    model, x = gs.Kriging().fit(x := 5 * rand(8, 2), bowl(x)), 5 * rand(1, 2)
    view, sampler = model.to_botorch(), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    before = view.posterior(x).variance
    fantasy = view.fantasize(x, sampler, observation_noise=before)
    # A result as uncertain as the prediction halves its variance.
    assert_close(fantasy.posterior(x).variance[0], before / 2, rtol=1e-3, atol=0)


def with_known_noise(train_X, train_Y):
    return SingleTaskGP(train_X, train_Y, torch.full_like(train_Y, 1e-3))


@pytest.mark.parametrize(
    ("strategy", "surrogate"), [("ei", with_known_noise), ("qei", SingleTaskGP)]
)
def test_a_botorch_model_makes_batches(strategy, surrogate):
    study = run(strategy, budget=12, batch=2, surrogate=surrogate)
    assert study.best.y < 0.5 * study.y[:8].min() and torch.pdist(study.x).min() > 1e-3


def test_a_gpytorch_kernel_keeps_its_prior(rand):
    x, prior = rand(20, 2), gpytorch.priors.LogNormalPrior(-3, 0.01)
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=prior)
    model = gs.Kriging(kernel).fit(x, x.sum(-1))
    assert model.lengthscale.flatten()[0].item() == pytest.approx(0.05, rel=0.05)


def map_saas(train_X, train_Y):
    from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP

    return EnsembleMapSaasSingleTaskGP(train_X, train_Y, num_taus=3)


def by_nuts(train_X, train_Y):
    from botorch.fit import fit_fully_bayesian_model_nuts
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
    from botorch.models.transforms import Standardize

    model = SaasFullyBayesianSingleTaskGP(train_X, train_Y, outcome_transform=Standardize(1))
    fit_fully_bayesian_model_nuts(model, warmup_steps=32, num_samples=48, disable_progbar=True)
    return model


@pytest.mark.parametrize("make", [map_saas, by_nuts])
def test_an_ensemble_of_processes_is_their_mixture(make, host_rand):
    if make is by_nuts:
        pytest.importorskip("numpyro")
    study = run("ei", budget=10, batch=2, surrogate=make)
    unit = host_rand(5, 2)
    mean, std = study.model.predict(study.space.from_unit(unit))
    theirs = study.model.native.posterior(unit)
    assert_close(mean, theirs.mixture_mean[:, 0])
    assert_close(std.square(), theirs.mixture_variance[:, 0])
    assert_close(study.model.members.moments(unit).mean, theirs.mean[..., 0])
    assert study.y[8:].min() < study.y[:8].median()


@pytest.mark.parametrize("strategy", ["qei", "thompson", "mes"])
def test_criteria_of_the_posterior_take_an_ensemble(strategy):
    study = run(strategy, budget=10, batch=2, surrogate=map_saas)
    assert study.y[8:].min() < study.y[:8].median()


def test_an_ensemble_of_plain_predictors_has_their_moments(host_rand):
    from botorch.models.ensemble import EnsembleModel

    class Ridges(EnsembleModel):
        def __init__(self, train_X, train_Y):
            super().__init__()
            self._num_outputs = 1
            self.waves = 3 * torch.randn(8, 2, 40, dtype=torch.float64)
            self.weights = torch.linalg.pinv(self.features(train_X), rtol=1e-6) @ train_Y

        def features(self, X):
            return (X[..., None, :, :] @ self.waves + 1).cos()

        def forward(self, X):
            return self.features(X) @ self.weights

    study = run("ei", budget=20, batch=3, surrogate=Ridges)
    unit = host_rand(5, 2)
    mean, std = study.model.predict(study.space.from_unit(unit))
    theirs = study.model.native.posterior(unit)
    assert_close(mean, theirs.mean[:, 0])
    assert_close(std, theirs.variance[:, 0].sqrt(), rtol=1e-3, atol=1e-4)
    assert study.best.y < LOWEST + 0.5
