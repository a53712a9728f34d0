"""First and second derivatives, against finite differences."""

from dataclasses import replace

import gpytorch
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian
from torch.testing import assert_close

import gpsample as gs
from gpsample import criteria
from gpsample.engine.acquisition import normal

pytestmark = pytest.mark.filterwarnings("ignore:The fit is no more likely")
KERNELS = ["gaussian", "matern52", "matern32", "exponential", "rational", "power-exponential"]
FITTED = {
    **{kernel: gs.Kriging(kernel) for kernel in KERNELS},
    "auto": gs.Kriging(),
    "quadratic": gs.Kriging("matern52", "quadratic"),
    "robust": gs.Kriging("any", nugget="evident", robust=True),
    "warp": gs.Kriging("matern52", warp="auto"),
    "flexible": gs.Kriging("flexible", warp="auto"),
    "anova": gs.Kriging("flexible"),
    "loo": gs.Kriging("matern52", objective="loo"),
    "variogram": gs.Kriging("matern52", objective="variogram"),
    "formula": gs.Kriging("matern52", mean=lambda x: x.square().sum(-1), process_std=1.5),
    "gpytorch": gs.Kriging(gpytorch.kernels.RBFKernel()),
}


def checked(function, *inputs, eps=1e-6, **more):
    inputs = [each.clone().requires_grad_() for each in inputs]
    how = {"eps": eps, "atol": 1e-5, "rtol": 2e-3, "fast_mode": True} | more
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert gradcheck(function, inputs, **how) and gradgradcheck(function, inputs, **how)


def samples(rand, name="", *batch):
    x = rand(*batch, 40 if name == "anova" else 22, 3 if name == "anova" else 2)
    y = (5 * x[..., 0]).sin() + (4 * x[..., 1]).cos() + 0.3 * rand(*x.shape[:-1])
    y = y + (7 * x[..., 2]).sin() if name == "anova" else y
    return x, (2.5 * y).exp() if name in ("warp", "flexible") else y


def all_of(model, query):
    mean, std = model.predict(query)
    others = model.predict_mean(query), model.covariance(query), model.log_likelihood
    found = mean, std, criteria.log_ei(mean, std, mean.new_tensor(0.3)), *others
    return torch.cat([each.flatten() for each in found])


@pytest.mark.parametrize("name", [*FITTED, "window", "gradients", "levels", "mixed batch"])
def test_in_the_query(rand, name):
    (x, y), more = samples(rand, name), {}
    settings = FITTED.get(name, gs.Kriging("matern52", window=12 if name == "window" else None))
    if name == "gradients":
        more["gradients"] = torch.stack([5 * (5 * x[:, 0]).cos(), -4 * (4 * x[:, 1]).sin()], -1)
    if name == "levels":
        more["levels"] = torch.arange(len(x)) % 2
    if name == "mixed batch":
        settings, y = gs.Kriging("any"), torch.stack([y, (x - 0.5).abs().sum(-1), x.norm(dim=-1)])
        settings = replace(settings, nugget=1e-4)
    model = settings.fit(x, y, warn=False, **more)
    assert name != "warp" or model.warp is not None
    assert name != "anova" or model.kernel == "anova"
    checked(lambda query: all_of(model, query), rand(3, x.shape[-1]))


@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "matern32", "rational", "slopes"])
@pytest.mark.real_card
def test_the_hessian_at_a_sample(rand, kernel):
    x, y = samples(rand)
    more = {"gradients": rand(*x.shape), "warn": False} if kernel == "slopes" else {}
    model = gs.Kriging("matern52" if more else kernel, nugget=0.01, lengthscale=0.3).fit(
        x, y, **more
    )
    slope, steps = torch.func.grad(lambda at: model.predict_mean(at)[0]), 1e-7 * torch.eye(2).to(x)
    expected = torch.stack([(slope(x[3] + step) - slope(x[3] - step)) / 2e-7 for step in steps])
    assert_close(
        hessian(lambda at: model.predict(at).mean[0], x[3]), expected, rtol=1e-3, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS[:5])
@pytest.mark.parametrize(
    ("trend", "batch"), [("constant", ()), ("linear", (2,)), ("quadratic", ())]
)
def test_in_the_data_the_noise_and_given_hyperparameters(rand, kernel, trend, batch):
    def function(x, y, query, noise, lengthscale, nugget, sigma, mean):
        settings = gs.Kriging(kernel, trend, nugget, lengthscale, process_std=sigma, mean=mean)
        known = noise.where(torch.arange(22, device=x.device) < 9, torch.nan)
        return all_of(settings.fit(x, y, noise=known, mask=x[..., 0] < 0.9), query)

    given = 0.2 + rand(*batch, 2), 0.1 * rand(*batch), 1 + rand(*batch), rand(*batch)
    checked(function, *samples(rand, "", *batch), rand(3, 2), 0.1 + 0.1 * rand(22), *given)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_through_a_fit_equals_refits(rand, name):
    x, y = samples(rand, name)
    query = rand(3, x.shape[-1])
    checked(lambda x, y: all_of(FITTED[name].fit(x, y), query), x, y, eps=1e-4, atol=1e-3)


def test_holding_the_hyperparameters_would_not_equal_refits(rand):
    (x, y), query, settings = samples(rand), rand(3, 2), FITTED["matern52"]
    start = settings.fit(x, y.requires_grad_())
    held = settings.fit(x, y, start=start, optimize=False)
    whole, part = (torch.autograd.grad(m.predict(query).std.sum(), y)[0] for m in (start, held))
    assert (whole - part).norm() > 0.2 * whole.norm()


@pytest.mark.slow
def test_through_a_batch_with_repeats_known_noise_and_gradients(rand):
    (x, y), query = samples(rand, "", 2), rand(3, 2)
    x[:, 5] = x[:, 4]
    mask, how = y < y.amax(-1, keepdim=True), {"eps": 1e-4, "atol": 1e-3}
    fit = gs.Kriging("matern52").fit
    checked(lambda y: all_of(fit(x, y, mask=mask), query), y, **how)
    checked(lambda y, noise: all_of(fit(x, y, noise=noise), query), y, 0.1 + 0 * y, **how)
    checked(lambda x: fit(x, y, mask=mask).predict(query).mean, x, **how)
    slopes = torch.stack([5 * (5 * x[0, :, 0]).cos(), -4 * (4 * x[0, :, 1]).sin()], -1) + rand(
        22, 2
    )
    checked(lambda y, g: all_of(fit(x[0], y, gradients=g, warn=False), query), y[0], slopes, **how)


def test_a_network_on_both_sides(rand):
    (x, y), query = samples(rand), rand(5, 2)

    def loss(weight):
        net = lambda at: (at @ weight).tanh()  # noqa: E731
        return gs.Kriging("matern52").fit(net(x), y).predict(net(query)).mean.square().sum()

    checked(loss, torch.eye(2).to(x) + 0.2 * rand(2, 2), eps=1e-4, atol=1e-3)


def test_a_prediction_without_gradients_does_not_cut_off_a_later_one(rand):
    x, y = samples(rand)
    model = gs.Kriging("gaussian", nugget=0.01, lengthscale=0.3).fit(x, y.requires_grad_())
    with torch.no_grad():
        model.predict(x), model.loo()
    (slope,) = torch.autograd.grad(model.predict(x).mean.sum() + model.loo().mean.sum(), y)
    assert slope.sum().item() == pytest.approx(2 * len(y))  # a constant is predicted exactly


@pytest.mark.parametrize("name", ["levels", "window", "noise surface", "rational"])
def test_what_cannot_be_differentiated_raises(rand, name):
    (x, y), query = samples(rand), rand(3, 2).requires_grad_()
    more = {"levels": torch.arange(22) % 2} if name == "levels" else {}
    if name == "noise surface":
        x, y = x.repeat(2, 1), torch.cat([y, y + 0.1 * rand(22)])
    others = {"window": gs.Kriging(window=12), "rational": gs.Rational()}
    model = others.get(name, gs.Kriging("flexible")).fit(x, y.requires_grad_(), **more)
    assert torch.autograd.grad(model.predict(query).mean.sum(), query)[0].all()
    for answer in *model.predict(query), model.covariance(query):
        with pytest.raises(gs.InputError, match="detach"):
            torch.autograd.grad(answer.sum(), y, retain_graph=True)


@pytest.mark.real_card
def test_a_search_under_torch_func_says_what_to_do(rand):
    x, y = samples(rand)
    with pytest.raises(gs.InputError, match="to_module"):
        torch.func.grad(lambda y: gs.Kriging().fit(x, y).log_likelihood)(y)
    given = gs.Kriging("matern52", nugget=0.01, lengthscale=0.3)
    found = torch.func.grad(lambda y: given.fit(x, y).log_likelihood)(y)
    assert_close(found, torch.autograd.grad(given.fit(x, y.requires_grad_()).log_likelihood, y)[0])


@pytest.mark.parametrize("name", ["log_ei", "log_poi", "log_gei", "log_wb1", "wb2", "lcb"])
def test_criteria(rand, name):
    mean = rand(9).new_tensor([-60, -8, -1, 0, 0.3, 1, 5, 29, 70])
    checked(getattr(criteria, name), mean, 0.5 + rand(9), rand(1), fast_mode=False)


@pytest.mark.parametrize("name", ["log_cdf", "log_excess"])
def test_the_normal_tails_against_arbitrary_precision(name):
    mp = pytest.importorskip("mpmath")
    exact = {"log_cdf": mp.ncdf, "log_excess": lambda z: mp.npdf(z) + z * mp.ncdf(z)}[name]
    for z in -1e6, -31, -30, -29, -2, -1, 0, 0.5, 3, 30, 1e3:
        with mp.workdps(80):
            expected = [float(d) for d in mp.diffs(lambda at: mp.log(exact(at)), z, 2)]
        function, at = getattr(normal, name), torch.tensor(z, dtype=torch.float64)
        value, slope = torch.func.grad_and_value(function)(at)[::-1]
        found = [value.item(), slope.item(), hessian(function, at).item()]
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_criteria_of_the_posterior(rand):
    x, y = samples(rand)
    posterior, query = criteria.Posterior.of(gs.Kriging("matern52").fit(x, y)), rand(1, 3, 2)
    checked(lambda at: criteria.gittins(posterior, at), query)
    checked(lambda at: criteria.mes(posterior, at), query)
    checked(criteria.log_nei(posterior), query)
    with pytest.raises(gs.InputError, match="steps=0"):
        hessian(lambda at: criteria.log_kg(posterior)(at).sum(), query)
