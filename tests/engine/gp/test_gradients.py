"""Gradient-enhanced Kriging, against GPyTorch's derivative GP and against slow loops."""

import warnings

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.gp.data import derivatives as enhanced
from gpsample.engine.gp.fitting import objectives

KERNELS = {
    "gaussian": gpytorch.kernels.RBFKernelGrad,
    "matern52": gpytorch.kernels.Matern52KernelGrad,
}


def wave(x):
    return (4 * x[..., 0]).sin() * (3 * x[..., 1]).cos() + x[..., 0] ** 2


def told(function, x):
    y = function(x := x.clone().requires_grad_())
    return x.detach(), y.detach(), torch.autograd.grad(y.sum(), x)[0]


def error(model, x, function=wave):
    return (model.predict_mean(x) - function(x)).square().mean().sqrt().item()


@pytest.mark.parametrize("name", KERNELS)
def test_it_is_gpytorchs_derivative_gp(name, rand):
    """A constant of huge variance on the values stands for the unknown mean."""
    (x, y, slopes), new, lengths = told(wave, 2 * rand(7, 2)), 2 * rand(5, 2), [0.5, 0.8]
    model = gs.Kriging(name, nugget=1e-3, lengthscale=lengths).fit(x, y, gradients=slopes)
    kernel = KERNELS[name](ard_num_dims=2).to(x)
    kernel.lengthscale = x.new_tensor(lengths)
    prior = kernel(torch.cat([x, new])).to_dense().detach() * model.process_std**2
    is_value = (torch.arange(36, device=x.device) % 3 == 0).to(x)
    noise = 1e-3 * prior.diagonal()[:21].diag()
    prior = prior + 1e6 * is_value[:, None] * is_value
    gain = torch.linalg.solve(prior[:21, :21] + noise, prior[:21, 21::3]).T
    assert_close(
        model.predict_mean(new),
        gain @ torch.cat([y[:, None], slopes], 1).flatten(),
        atol=1e-5,
        rtol=0,
    )
    assert_close(
        model.covariance(new), prior[21::3, 21::3] - gain @ prior[:21, 21::3], atol=1e-6, rtol=0
    )
    assert_close(model.predict(new).std.square(), model.covariance(new).diagonal())


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_the_likelihoods_derivatives_match_differences(seed, kind):
    x, y, slopes = told(
        wave, torch.rand(5, 2, generator=torch.Generator().manual_seed(seed)).double()
    )
    slopes[seed % 5, 0] = torch.nan
    model = gs.Kriging(lengthscale=1, nugget=1).fit(x[None], y[None], gradients=slopes, warn=False)
    family = model.record.family
    system, vector = model.record.samples.system, x.new_tensor([[-1, -0.5, -3, kind, -4]])
    _, gradient, _ = objectives.evaluate("likelihood", family, system, vector, 2)
    pushed = family.linearised(system.x, vector[:, :-1]).push(system.y[..., None])
    for i, step in enumerate(1e-6 * torch.eye(5).double()[:3]):
        ends = vector + step, vector - step
        up, down = (objectives.evaluate("likelihood", family, system, v, 0)[0] for v in ends)
        assert_close(gradient[:, i], (up - down) / 2e-6, atol=1e-5, rtol=1e-4)
        up, down = (family.matrix(system.x, v[:, :-1]) @ system.y[0] for v in ends)
        assert_close(pushed[..., i], (up - down) / 2e-6, atol=1e-5, rtol=1e-4)


def test_leave_one_out_drops_the_gradient_too(rand):
    (x, y, slopes), settings = told(wave, rand(8, 2)), gs.Kriging("matern52", "linear", 1e-6, 0.5)
    found = settings.fit(x, y, gradients=slopes).loo().mean
    rest = ~torch.eye(8, dtype=torch.bool, device=x.device)
    others = settings.fit(x.expand(8, -1, -1), y, mask=rest, gradients=slopes)
    assert_close(found, others.predict_mean(x[:, None])[:, 0])


def test_missing_noisy_and_warped_gradients_all_help(rand):
    (x, y, slopes), new = told(wave, rand(8, 2)), rand(200, 2)
    some = slopes.where(rand(8, 2) < 0.6, torch.nan)
    batch = torch.stack([slopes * torch.nan, some, slopes + 0.3 * (rand(8, 2) - 0.5), slopes])
    models = gs.Kriging().fit(x, y.expand(4, -1), gradients=batch, warn=False)
    none, partly, noisy, whole = (error(models[i], new) for i in range(4))
    assert whole < min(partly, noisy) and max(partly, noisy) < none / 2
    nuggets = models.kernel_parameters["gradient_nugget"][:, 0]
    assert nuggets[3] < 1e-6 < 1e-4 < nuggets[2]
    assert_close(
        models[1].predict(new),
        gs.Kriging().fit(x, y, gradients=some).predict(new),
        atol=0.01,
        rtol=0,
    )

    x, y, slopes = told(lambda x: (5 * wave(x)).exp(), rand(12, 2))
    warped = gs.Kriging("flexible", warp="auto").fit(x, y, gradients=slopes, warn=False)
    assert warped.transform() == "ln y"
    assert_close(told(warped.predict_mean, x)[2], slopes, rtol=1e-3, atol=1e-3)


def test_points_that_nearly_coincide_keep_it_accurate(rand):
    x = rand(10, 2)
    x, y, slopes = told(wave, torch.cat([x, x[:1] + 1e-9 * rand(10, 2), x[1:2], x[2:3] + 1e-5]))
    model = gs.Kriging("gaussian", nugget=0, lengthscale=0.6)
    with pytest.warns(gs.GpsampleWarning, match="repeated"):
        close = model.fit(x, y, gradients=slopes)
    apart, new = model.fit(x[:10], y[:10], gradients=slopes[:10]), rand(200, 2)
    assert error(close, new) < 1.5 * error(apart, new)


def test_past_its_size_it_keeps_the_gradients_of_points_apart(rand, monkeypatch):
    monkeypatch.setattr(enhanced, "MOST_DERIVATIVES", 12)
    x = rand(6, 2)
    x, y, slopes = told(wave, torch.cat([x[:3], x[:3] + 1e-3, x[3:]]))
    kept = gs.Kriging().fit(x, y, gradients=slopes).record.samples.derivatives.sample
    assert kept.unique().tolist() == [0, 1, 2, 6, 7, 8]


@pytest.mark.parametrize(
    ("factor", "words"), [([1, -1], "input 2 they are about -1 "), ([1000, 1], "1e\\+03")]
)
def test_a_wrong_sign_or_unit_is_named_and_left_out(factor, words, rand):
    x, y, slopes = told(wave, rand(20, 2))
    with pytest.warns(gs.GpsampleWarning, match=words):
        model = gs.Kriging().fit(x, y, gradients=slopes * x.new_tensor(factor))
    assert_close(model.predict(x / 2), gs.Kriging().fit(x, y).predict(x / 2))


def test_right_gradients_get_none_however_few_the_samples(rand):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The gradients")
        warnings.filterwarnings("ignore", "The fit")
        for count in 6, 9, 14:
            x, y, slopes = told(lambda x: wave(3 * x), rand(6, count, 2))
            gs.Kriging().fit(x, y, gradients=slopes)


def test_it_is_saved_and_conditioned_with_its_gradients(rand, tmp_path):
    (x, y, slopes), new = told(wave, rand(8, 2)), rand(5, 2)
    settings = gs.Kriging("matern52", nugget=1e-8, lengthscale=0.5)
    settings.fit(x[:6], y[:6], gradients=slopes[:6]).save(tmp_path / "model.npz")
    found = gs.KrigingModel.load(tmp_path / "model.npz").condition(x[6:], y[6:])
    slopes[6:] = torch.nan
    assert_close(found.predict_mean(new), settings.fit(x, y, gradients=slopes).predict_mean(new))


def test_what_cannot_take_them_says_so(rand):
    x, y, slopes = told(wave, rand(5, 2))
    with pytest.raises(gs.InputError, match="gaussian or matern52"):
        gs.Kriging("exponential").fit(x, y, gradients=slopes)
    with pytest.raises(gs.InputError, match=r"shape \[5, 2\]"):
        gs.Kriging().fit(x, y, gradients=slopes.T)
