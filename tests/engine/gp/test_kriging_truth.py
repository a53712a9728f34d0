"""The model against other libraries, a slow reference, and its own definition."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from torch.autograd import gradcheck
from torch.testing import assert_close

import gpsample as gs
from reference import krige

KERNELS = ["gaussian", "matern52", "matern32", "exponential", "power-exponential"]
TRENDS = ["constant", "linear", "quadratic"]


def wavy(x):
    return (5 * x[..., 0]).sin() + (3 * x[..., -1]).cos() * x[..., 0]


@pytest.mark.parametrize("name", ["data1-scal", "data2-grad-1", "data2-grad-5"])
def test_likelihood_and_gradient_match_libkriging(name, data, device):
    def load(part):
        return np.loadtxt(data / "libkriging" / f"{name}-{part}.csv", delimiter=",", ndmin=2)

    x, y = torch.tensor(load("X"), device=device), load("y").ravel()
    lengthscale = torch.full_like(x[0], 0.3).requires_grad_()
    model = gs.Kriging("gaussian", nugget=0, lengthscale=lengthscale).fit(x, y)
    (gradient,) = torch.autograd.grad(model.log_likelihood, lengthscale)
    assert model.log_likelihood.item() == pytest.approx(load("result-logLikelihood").item(), 1e-6)
    np.testing.assert_allclose(gradient.cpu(), load("result-logLikelihoodGrad").ravel(), 1e-6)
    if name == "data1-scal":
        error = np.mean((model.loo().mean.detach().cpu().numpy() - y) ** 2)
        assert error == pytest.approx(load("result-leaveOneOut").item(), 1e-6)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("nugget", [0, 0.03])
def test_matches_the_slow_reference(kernel, trend, nugget, rand):
    x, new, lengthscale = 3 * rand(18, 2) + 10, 3 * rand(6, 2) + 10, np.array([0.4, 0.7])
    y = 50 * wavy(x) + 7
    model = gs.Kriging(kernel, trend, nugget, lengthscale).fit(x, y)
    exponent = model.kernel_parameters.get("exponent", x).cpu().numpy()
    arrays = (values.cpu().numpy() for values in (x, y, new))
    mean, covariance, likelihood, variance = krige(
        *arrays, kernel, trend, lengthscale, nugget, exponent
    )
    np.testing.assert_allclose(model.predict(new).mean.cpu(), mean, 1e-6)
    np.testing.assert_allclose(model.predict(new).std.cpu() ** 2, covariance.diagonal(), 1e-6)
    np.testing.assert_allclose(model.covariance(new).cpu(), covariance, 1e-6, 1e-5)
    assert model.log_likelihood.item() == pytest.approx(likelihood, 1e-7)
    assert model.noise_std.item() == pytest.approx((nugget * variance) ** 0.5, 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("trend", TRENDS)
def test_matches_smt_at_its_hyperparameters(trend):
    rng = np.random.default_rng(0)
    x, new = rng.random((20, 2)), rng.random((9, 2))
    y = np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])
    peer = pytest.importorskip("smt.surrogate_models").KRG(
        poly=trend, corr="squar_exp", theta0=[1.0], hyper_opt="NoOp", print_global=False
    )
    peer.set_training_values(x, y)
    peer.train()
    lengthscale = peer.X_scale / np.sqrt(2 * peer.optimal_theta)
    mean, std = gs.Kriging("gaussian", trend, 0, lengthscale).fit(x, y).predict(new)
    np.testing.assert_allclose(mean, peer.predict_values(new).ravel(), 1e-6)
    # With several trend terms, SMT 2.15 solves a lower triangular system as an upper one.
    if trend == "constant":
        np.testing.assert_allclose(std**2, peer.predict_variances(new).ravel(), 1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradcheck(kernel, rand):
    x = rand(10, 2)
    model = gs.Kriging(kernel, "linear", lengthscale=0.3).fit(x, wavy(x))
    assert gradcheck(model.predict, rand(3, 2).requires_grad_())
    if kernel != "power-exponential":  # whose exponent would be fitted again at each step

        def likelihood(lengthscale):
            return gs.Kriging(kernel, "linear", 1e-3, lengthscale).fit(x, wavy(x)).log_likelihood

        assert gradcheck(likelihood, (0.2 + 0.2 * rand(2)).requires_grad_())


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_the_fit_reaches_scipys_likelihood(kernel):
    rng = np.random.default_rng(1)
    x = rng.random((30, 2))
    y = wavy(torch.tensor(x)).numpy() + 0.05 * rng.normal(size=30)

    def loss(p):
        return -gs.Kriging(kernel, "constant", np.exp(p[2]), np.exp(p[:2])).fit(x, y).log_likelihood

    settings = {"method": "Nelder-Mead", "options": {"fatol": 1e-3, "xatol": 1e-2}}
    theirs = optimize.minimize(lambda p: loss(p).item(), [-1, -1, -5], **settings)
    assert gs.Kriging(kernel).fit(x, y).log_likelihood > -theirs.fun - 0.05


@pytest.mark.parametrize("kernel", ["auto", "matern32", "power-exponential"])
def test_a_batched_fit_equals_the_separate_fits(kernel, rand):
    x, new = rand(3, 25, 2), rand(8, 2)
    y = torch.stack([wavy(x) + 0.1 * rand(3, 25), (x - 0.5).abs().sum(-1)])
    together = gs.Kriging(kernel).fit(x, y)
    assert together.batch_shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        alone = gs.Kriging(kernel).fit(x[j], y[i, j])
        assert_close(together.lengthscale[i, j], alone.lengthscale, rtol=1e-4, atol=0)
        assert_close(together.predict(new).mean[i, j], alone.predict(new).mean, rtol=0, atol=1e-5)
        assert_close(together[i, j].predict(new), alone.predict(new), rtol=0, atol=1e-5)
        assert together[i, j].kernel == alone.kernel


def test_a_mask_equals_leaving_the_samples_out(rand):
    x, new = rand(30, 2), rand(5, 2)
    y, keep = wavy(x) + 0.1 * rand(30), rand(30) < 0.8
    masked = gs.Kriging(trend="linear").fit(x, y.where(keep, torch.nan), mask=keep)
    plain = gs.Kriging(trend="linear").fit(x[keep], y[keep])
    assert_close(masked.predict(new), plain.predict(new), rtol=0, atol=1e-5)
    assert_close(masked.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-5)


@given(st.integers(0, 1000), st.sampled_from(TRENDS), st.sampled_from([0, 0.01]))
def test_leave_one_out_equals_fitting_without_the_sample(seed, trend, nugget):
    x = torch.tensor(np.random.default_rng(seed).random((12, 2)))
    kriging = gs.Kriging("matern52", trend, nugget, 0.3)
    whole, rest = kriging.fit(x, wavy(x)), kriging.fit(x[1:], wavy(x[1:]))
    mean, std = rest.predict(x[:1])
    assert_close(whole.loo().mean[:1], mean, rtol=1e-6, atol=1e-8)
    assert_close(whole.loo().std[:1] / whole.process_std, std / rest.process_std, rtol=1e-6, atol=0)


@given(st.integers(0, 1000), st.sampled_from(TRENDS), st.integers(1, 6))
def test_conditioning_equals_fitting_to_all(seed, trend, added):
    x, new = torch.tensor(np.random.default_rng(seed).random((2, 15, 2)))
    kriging = gs.Kriging("matern32", trend, 1e-4, 0.4)
    part, whole = kriging.fit(x[added:], wavy(x[added:])), kriging.fit(x, wavy(x))
    mean, std = part.condition(x[:added], wavy(x[:added])).predict(new)
    assert_close(mean, whole.predict(new).mean)
    assert_close(std / part.process_std, whole.predict(new).std / whole.process_std)


def test_samples_have_the_posterior_moments(rand):
    x, new = rand(8, 2), rand(4, 2)
    model = gs.Kriging("matern52", lengthscale=0.4).fit(x, wavy(x))
    draws, size = model.sample(new, 40_000, seed=3), model.predict(new).std.max().item()
    assert_close(draws.mean(0), model.predict(new).mean, rtol=0, atol=0.03 * size)
    assert_close(draws.T.cov(), model.covariance(new), rtol=0, atol=0.03 * size**2)


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (gpytorch.kernels.RBFKernel(ard_num_dims=2), "gaussian"),
        (gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2), "matern52"),
    ],
)
def test_a_gpytorch_kernel_fits_like_its_built_in_twin(kernel, name, rand):
    x, new, before = 100 * rand(2, 30, 2), 100 * rand(6, 2), kernel.lengthscale.clone()
    y = wavy(x / 100) + 0.1 * rand(2, 30)
    theirs, ours = gs.Kriging(kernel).fit(x, y), gs.Kriging(name).fit(x, y)
    assert_close(theirs.lengthscale, ours.lengthscale, rtol=0.03, atol=0)
    assert_close(theirs.predict(new), ours.predict(new), rtol=0, atol=5e-3)
    assert torch.equal(kernel.lengthscale, before)


def test_a_composite_gpytorch_kernel_extrapolates_a_period(rand):
    kernels, x = gpytorch.kernels, 3 * rand(30, 1)
    periodic = kernels.PeriodicKernel()
    periodic.period_length = 1.02

    def truth(x):
        return (2 * torch.pi * x[:, 0]).sin() + 0.3 * x[:, 0]

    model = gs.Kriging(kernels.ScaleKernel(periodic) + kernels.LinearKernel()).fit(x, truth(x))
    assert_close(model.predict(x + 3).mean, truth(x + 3), rtol=0, atol=0.02)


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "matern32"])
def test_the_fused_prediction_equals_the_general_one_with_its_gradient(kernel, rand):
    x, new = rand(2, 30, 3), rand(2, 5, 3).requires_grad_()
    y = torch.stack([(4 * x[0]).sin().sum(-1), (x[1] - 0.5).abs().sum(-1)])
    model = gs.Kriging(kernel, nugget=1e-6).fit(x, y, mask=rand(2, 30) > 0.2)
    found, expected = (model.in_cube.moments(points) for points in (new, new[None]))
    for a, b in zip(found, expected, strict=True):
        assert_close(a, b[0], rtol=1e-6, atol=1e-8)
        slopes = (torch.autograd.grad(value.sum(), new, retain_graph=True) for value in (a, b))
        assert_close(*slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("nugget", [0, 1e-7])
def test_many_points_at_once_get_the_std_of_a_few_at_a_time(nugget, rand):
    x, new = rand(300, 2), rand(2500, 2)
    model = gs.Kriging("gaussian", nugget=nugget, lengthscale=0.4).fit(x, (3 * x).sin().T)
    few = torch.cat([model.predict(chunk).std for chunk in new.split(500)], -1)
    atol = 1e-7 * model.process_std.max().item() * (nugget == 0)
    torch.testing.assert_close(model.predict(new).std, few, rtol=1e-4, atol=atol)
