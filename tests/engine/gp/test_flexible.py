"""Warps, the flexible kernel, repeats and noise, against slow formulas and other libraries."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.autograd import gradcheck
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.fitting import objectives
from gpsample.engine.gp.fitting.preprocessing import Preprocessing
from gpsample.engine.gp.kernels.flexible import Anova
from gpsample.engine.models.warp_candidates import candidate_warps
from gpsample.engine.models.warps import Focus
from gpsample_kernels import anova
from reference import krige

FLEXIBLE = gs.Kriging("flexible", warp="auto")


def additive(x):
    return (5 * x).sin().sum(-1) + x[..., 0] * x[..., 1]


def normal(rand, *shape):
    return torch.special.ndtri(rand(*shape))


def test_the_anova_kernel_and_its_gradient(rand):
    a, b, gamma = rand(2, 4, 3), rand(2, 5, 3), rand(2, 3)
    found = anova.anova(a, b, gamma)
    steps, own = (a[1, 2] - b[1, 3]).cpu().numpy(), gamma[1].tolist()
    each = [1 - g + g / math.hypot(1, h) for g, h in zip(own, steps, strict=True)]
    assert found[1, 2, 3].item() == pytest.approx(math.prod(each))
    inputs = a.requires_grad_(), b.requires_grad_()
    assert gradcheck(lambda a, b: anova.anova(a, b, gamma), inputs)


@pytest.mark.parametrize("known", [False, True])
def test_the_likelihoods_gradient_with_warps_repeats_and_noise(known, rand):
    x = rand(1, 14, 2).repeat(1, 2, 1)[:, :20]
    y, std = (
        additive(x).exp() + 0.3 * rand(1, 20),
        (0.2 * rand(1, 20)).where(x[..., 0] > 0.5, math.nan),
    )
    data = Observations.read(x, y, mask=None, noise=std if known else None)
    prepared = Preprocessing(data, 0, averages_repeats=False, candidates=candidate_warps(y, None))
    system = prepared.samples.system._replace(warps=None if known else prepared.under_each_warp())
    theta = [-1, -0.5, 0.7, -0.4, 0.3, -1, 0.5, 0.5, 1, 1, 3]
    vector = x.new_tensor([[*theta, *[0.4] * known, -3]])
    free = [*range(6), *range(11, vector.shape[1])]
    steps = 1e-6 * torch.eye(vector.shape[1]).to(x)[free]

    def value(at, order=0):
        return objectives.evaluate("likelihood", Anova(), system, at, order)

    numeric = torch.cat([value(vector + h)[0] - value(vector - h)[0] for h in steps]) / 2e-6
    assert_close(value(vector, 2)[1][0, free], numeric, rtol=1e-5, atol=1e-6)


def test_additive_structure_is_found_and_a_round_peak_falls_back(rand):
    x, new = rand(70, 5), rand(500, 5)

    def both(x):
        return torch.stack([additive(x), (x - 0.4).norm(dim=-1)])

    flexible, plain = gs.Kriging("flexible").fit(x, both(x)), gs.Kriging("any").fit(x, both(x))
    ours, theirs = (gs.metrics.rmse(m.predict_mean(new), both(new)) for m in (flexible, plain))
    assert flexible[0].kernel == "anova" and ours[0] < 0.1 * theirs[0]
    assert ours[1] < 1.05 * theirs[1]
    assert gs.Kriging("flexible").fit(x[:12], both(x[:12])[0], warn=False).kernel != "anova"


def test_entries_of_a_batch_fit_and_follow_as_they_would_alone(rand):
    x, new = rand(40, 2), rand(30, 2)
    y = torch.stack([additive(x), (6 * x.prod(-1)).exp(), (x - 0.5).norm(dim=-1) - 0.2])
    first = FLEXIBLE.fit(x[:32], y[:, :32])
    together = FLEXIBLE.fit(x, y, start=first, restart=False)
    assert len({*together.kernel}) > 1 and together[1].transform() == "ln y"
    for row in range(3):
        start = FLEXIBLE.fit(x[:32], y[row, :32])
        alone = FLEXIBLE.fit(x, y[row], start=start, restart=False)
        assert_close(together.predict_mean(new)[row], alone.predict_mean(new), atol=2e-3, rtol=0)


@given(st.integers(0, 999), st.floats(-1e3, 1e3), st.sampled_from([0, 1, 2, 3]))
def test_every_warp_is_increasing_invertible_and_keeps_the_limits(seed, shift, kind):
    y = torch.tensor(np.random.default_rng(seed).lognormal(size=20) + shift).sort().values
    limits = [(-math.inf, math.inf), (-math.inf, -math.inf), (-math.inf, y[5]), (y[3], y[9])][kind]
    focus = Focus(*(y.new_tensor([limit]) for limit in limits))
    warp = candidate_warps(y, focus).warps
    assert (warp(y).diff() > 0).all()
    assert_close(warp.inverse(warp(y)), y.expand(len(warp.power), -1), atol=1e-7, rtol=1e-7)
    assert_close(warp(torch.cat(focus))[-1], torch.cat(focus))
    (slope,) = torch.autograd.grad(
        warp(at := y.repeat(len(warp.power), 1).requires_grad_()).sum(), at
    )
    assert_close(warp.log_slope(y), slope.log(), atol=1e-6, rtol=0)


def test_a_warped_model_is_that_of_the_logarithm_in_the_users_units(rand):
    x, new = rand(30, 2), rand(50, 2)
    y = (3 * additive(x)).exp()
    settings = {"kernel": "matern52", "nugget": 1e-8, "lengthscale": 0.5}
    warped, logged = (
        gs.Kriging(**settings, warp="auto").fit(x, y),
        gs.Kriging(**settings).fit(x, y.log()),
    )
    assert warped.transform("drag") == "ln drag"
    assert_close(warped.predict_median(new), logged.predict(new).mean.exp())
    for ours, (mean, std) in (
        (warped.predict(new), logged.predict(new)),
        (warped.loo(), logged.loo()),
    ):
        lognormal = torch.distributions.LogNormal(mean, std)
        assert_close(tuple(ours), (lognormal.mean, lognormal.stddev), rtol=1e-5, atol=0)
    assert_close(warped.interval(new, 0.8), tuple(end.exp() for end in logged.interval(new, 0.8)))
    assert_close(warped.log_likelihood, logged.log_likelihood - y.log().sum())
    assert_close(warped.sample(new, 3), logged.sample(new, 3).exp(), rtol=1e-3, atol=0)
    assert_close(warped.covariance(new).diag().sqrt(), warped.predict(new).std, rtol=1e-4, atol=0)
    assert warped.condition(new[:1], [7.0]).predict_mean(new[:1]).item() == pytest.approx(7, 1e-3)


@pytest.mark.parametrize("scale", [1e-12, -1e9])
def test_signed_outputs_are_warped_in_any_units(scale, rand):
    x, new = rand(5, 40, 2), rand(200, 2)

    def signed(x):
        return scale * (8 * x.sum(-1) - 8 + (4 * x[..., 0]).sin()).sinh()

    ours, plain = (
        gs.metrics.rmse(k.fit(x, signed(x)).predict_mean(new), signed(new))
        for k in (FLEXIBLE, gs.Kriging())
    )
    assert (ours / plain).median() < 0.6


@pytest.mark.parametrize("y", [[0.0] * 6, [3.0] * 6, [2.0], [1.0, 2.0], [0, 0, 0, 0, 0, 1e300]])
def test_constant_outputs_and_few_samples(y, rand):
    mean, std = FLEXIBLE.fit(rand(len(y), 2), y, warn=False).predict(rand(9, 2))
    assert mean.isfinite().all() and (std > 0).all()


def test_the_intervals_hold_what_they_claim(rand):
    x, new = rand(12, 45, 3), rand(400, 3)

    def truth(x):
        return (x * x.new_tensor([2, 3, 4])).cos().prod(-1) / (1 + x.sum(-1))

    low, high = FLEXIBLE.fit(x, truth(x)).interval(new)
    assert 0.91 < ((low < truth(new)) & (truth(new) < high)).double().mean() < 0.99


def test_merged_repeats_give_the_posterior_and_likelihood_of_all_rows(rand):
    x, new = rand(9, 2)[(9 * rand(25)).long()], rand(5, 2)
    y = additive(x) + 0.2 * normal(rand, 25)
    model = gs.Kriging("gaussian", "linear", 0.05, 0.4).fit(x, y)
    arrays = (field.cpu().numpy() for field in (x, y, new))
    mean, covariance, likelihood, _ = krige(*arrays, "gaussian", "linear", 0.4, 0.05)
    assert len(model.record.samples.x) == len(x.unique(dim=0))
    np.testing.assert_allclose(model.predict_mean(new).cpu(), mean)
    np.testing.assert_allclose(model.covariance(new).cpu(), covariance, atol=1e-12)
    assert model.log_likelihood.item() == pytest.approx(likelihood)
    # Rows that are a hair apart are not merged, and must lead to the same fit.
    merged, apart = (
        gs.Kriging("gaussian", prior=False).fit(at, y) for at in (x, x + 1e-9 * rand(25, 2))
    )
    assert_close(merged.noise_std, apart.noise_std, rtol=0.03, atol=0)


def test_leave_one_out_leaves_a_design_out_with_its_repeats(rand):
    x = rand(2, 8, 2).repeat(1, 2, 1)
    x[1, 8:12] = rand(4, 2)
    y, settings = (
        additive(x) + 0.1 * normal(rand, 2, 16),
        gs.Kriging("matern52", nugget=0.01, lengthscale=0.5),
    )
    found = settings.fit(x, y).loo().mean
    for row in 0, 5, 14:
        without = settings.fit(x, y, mask=(x != x[:, row, None]).any(-1))
        assert_close(found[:, row], without.predict_mean(x[:, row, None])[:, 0])


def test_known_noise_gives_the_textbook_posterior_and_the_likeliest_variance(rand):
    x, new = rand(12, 1).repeat(2, 1)[:16], rand(5, 1)
    std = 0.02 + 0.5 * rand(16)
    y = (6 * x[:, 0]).sin() + std * normal(rand, 16)
    model = gs.Kriging("gaussian", lengthscale=0.3).fit(x, y, noise=std)
    x, y, std, at = (field.cpu().numpy() for field in (x, y, std, new))

    def textbook(sigma):
        matrix = sigma**2 * np.exp(-((x - x.T) ** 2) / 0.18) + np.diag(std**2)
        level = np.linalg.solve(matrix, y).sum() / np.linalg.inv(matrix).sum()
        cross = sigma**2 * np.exp(-((at - x.T) ** 2) / 0.18)
        likelihood = stats.multivariate_normal(0 * y + level, matrix).logpdf(y)
        return level + cross @ np.linalg.solve(matrix, y - level), likelihood

    mean, likelihood = textbook(sigma := model.process_std.item())
    np.testing.assert_allclose(model.predict_mean(new).cpu(), mean, atol=1e-8)
    assert model.log_likelihood.item() == pytest.approx(likelihood)
    assert likelihood > max(textbook(0.8 * sigma)[1], textbook(1.25 * sigma)[1])


def test_noise_that_varies_is_learnt_from_repeats_and_saved(rand, tmp_path):
    x, new = rand(40, 2).repeat(4, 1), rand(300, 2)

    def spread(x):
        return 0.01 * 50 ** x[..., 0]

    y = additive(x) + torch.stack([spread(x), 0 * x[:, 0] + 0.1]) * normal(rand, 2, 160)
    model = FLEXIBLE.fit(x, y)
    varying, even = model.noise_at(new)
    assert (varying / spread(new)).log().abs().mean() < 0.3 and (even / 0.1).log().abs().max() < 0.4
    quiet = new[new[:, 0] < 0.5]  # where one level of noise smooths too much
    ours, plain = (m.predict_mean(quiet)[0] for m in (model, gs.Kriging().fit(x, y)))
    assert gs.metrics.rmse(ours, additive(quiet)) < 0.8 * gs.metrics.rmse(plain, additive(quiet))
    model.save(tmp_path / "m.npz")
    loaded = gs.KrigingModel.load(tmp_path / "m.npz", x.device)
    for ask in "predict", "noise_at":
        assert_close(getattr(loaded, ask)(new), getattr(model, ask)(new))


def test_a_warped_flexible_model_is_saved_and_makes_no_tensor_without_a_device(rand, tmp_path):
    x, new = rand(30, 2), rand(9, 2)
    with torch.device("meta"):
        model = FLEXIBLE.fit(x.repeat(2, 1), additive(x).exp().repeat(2), noise=1e-3)
        model = model.condition(new[:1], model.predict_mean(new[:1]))
    model.save(tmp_path / "m.npz")
    loaded = gs.KrigingModel.load(tmp_path / "m.npz", x.device)
    assert (loaded.kernel, loaded.transform()) == (model.kernel, model.transform())
    assert loaded.transform() != "y"
    assert_close(loaded.interval(new), model.interval(new), atol=1e-4, rtol=0)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_gpytorch_kernel_with_every_parameter_frozen(trend, rand):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).double()
    kernel.base_kernel.lengthscale = 0.4
    x, new = rand(20, 2), rand(5, 2)
    ours = gs.Kriging(kernel.requires_grad_(False), trend, 0).fit(x, additive(x))
    same = gs.Kriging("gaussian", trend, 0, 0.4).fit(x, additive(x))
    assert_close(ours.predict(new), same.predict(new), atol=1e-5, rtol=1e-4)
    study = gs.run(
        additive, [(0, 1)] * 2, "min", budget=9, vectorized=True, surrogate=gs.Kriging(kernel)
    )
    assert len(study) == 9 and "ScaleKernel" in repr(study.model)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"warp": "log"}, "'auto' or None"),
        ({"warp": "auto", "objective": "loo"}, "needs that objective"),
        ({"kernel": "flexible", "lengthscale": 1}, "cannot be fixed"),
    ],
)
def test_settings_that_do_not_go_together(settings, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Kriging(**settings)
