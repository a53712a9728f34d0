"""Each compiled loop against plain torch or another library, at sizes that fill no vector."""

import math
import pickle

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg as scipy_linalg
from scipy import spatial, special
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.acquisition import normal
from gpsample.engine.gp.fitting import search
from gpsample.engine.gp.kernels.families import FAMILIES, Hyperprior
from gpsample.goals.optimum.quadratic import LocalQuadratic
from gpsample_kernels import Stream, distances, linalg
from gpsample_kernels.fourier import FourierSums
from gpsample_kernels.native import functions
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.simple_process import SimpleProcess
from oracle import both_ways, in_torch, loops_called

KERNELS = ["gaussian", "matern52", "matern32", "exponential", "rational", "auto", "flexible"]


def noisy(x, rand):
    return (4 * x[..., 0]).sin() + x.square().sum(-1) + 0.2 * rand(*x.shape[:-1])


def with_gradient(model, points):
    points = points.clone().requires_grad_()
    mean, std = model.predict(points)
    return mean, std, *torch.autograd.grad((mean.sin() + std.log()).sum(), points)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("samples", "dim", "points"), [(7, 1, 1), (23, 3, 13), (41, 19, 300)])
def test_the_posterior_and_its_gradient(kernel, samples, dim, points, host_rand):
    x = host_rand(3, samples, dim)
    mask = host_rand(3, samples) > 0.15
    model = gs.Kriging(kernel, nugget=1e-3).fit(x, noisy(x, host_rand), mask=mask, warn=False)
    for at in host_rand(points, dim), host_rand(3, points, dim):
        compiled, plain = both_ways(
            lambda at=at: with_gradient(pickle.loads(pickle.dumps(model)), at),
            "posterior.moments",
            "posterior.moments_backward",
        )
        assert_close(compiled, plain, rtol=1e-7, atol=1e-8)


def test_higher_derivatives_pass_through_the_compiled_posterior(host_rand):
    x = host_rand(15, 2)
    model = gs.Kriging("matern52", nugget=1e-3).fit(x, noisy(x, host_rand))
    at = host_rand(3, 2).requires_grad_()
    with loops_called() as called:
        assert torch.autograd.gradgradcheck(lambda at: tuple(model.predict(at)), [at])
    assert "posterior.moments" in called


def test_a_points_prediction_does_not_depend_on_those_beside_it(host_rand):
    x = host_rand(30, 4)
    model = gs.Kriging("flexible").fit(x, noisy(x, host_rand))
    at = host_rand(21, 4)
    together = torch.stack(model.predict(at))
    assert torch.equal(together[:, 9:12], torch.stack(model.predict(at[9:12])))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("case", ["plain", "mask", "warp", "repeats"])
def test_the_likelihood_with_its_gradient_and_curvature(kernel, case, host_rand, monkeypatch):
    x = host_rand(2, 27, 3)
    if case == "repeats":
        x[:, 20:] = x[:, :7]
    y = noisy(x, host_rand).exp()
    mask = host_rand(2, 27) > 0.2 if case == "mask" else None
    evaluate = search.HyperparameterSearch._evaluate
    compared = []

    def checked(self, parameters, variant, order):
        if self._compiled is not None and len(compared) < 6:
            for each in 0, 1, 2:
                found = evaluate(self, parameters, variant, each)
                with in_torch():
                    expected = self._loss(parameters, variant, each)
                assert_close(found, tuple(expected), rtol=1e-5, atol=1e-6)
            compared.append(order)
        return evaluate(self, parameters, variant, order)

    monkeypatch.setattr(search.HyperparameterSearch, "_evaluate", checked)
    settings = {"warp": "auto"} if case == "warp" else {}
    gs.Kriging(kernel, **settings).fit(x, y, mask=mask, warn=False)
    assert compared


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("known_sigma", [False, True])
def test_the_restricted_likelihood_and_that_at_a_given_variance(restricted, known_sigma, host_rand):
    x = host_rand(2, 27, 3)
    x[:, 23:] = x[:, :4]
    record = gs.Kriging().fit(x, noisy(x, host_rand), mask=host_rand(2, 27) > 0.2).record
    system = record.samples.system._replace(restricted=restricted, known_sigma=known_sigma)
    kind = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    parameters = torch.cat([-host_rand(2, 3), kind, -3 * host_rand(2, 1 + known_sigma)], -1)
    no_prior = Hyperprior(*[0 * parameters[:, None]] * 5)
    fit = search.HyperparameterSearch.over(FAMILIES["auto"], "likelihood", system, no_prior)
    found = fit._evaluate(parameters, torch.arange(2), order=2)
    assert fit._compiled is not None
    with in_torch():
        assert_close(found, fit._loss(parameters, torch.arange(2), order=2), rtol=1e-6, atol=1e-8)
    loss = fit.differentiable_loss(parameters.requires_grad_()[:, None])
    assert_close(found[1], torch.autograd.grad(loss.sum(), parameters)[0], rtol=1e-6, atol=1e-8)


def test_a_believed_point_updates_the_stds_as_a_fresh_prediction_would(host_rand):
    z = 3 * host_rand(2, 40, 5)
    y = host_rand(2, 17)
    at = 3 * host_rand(2, 301, 5)
    memo = {}
    for count in 17, 18, 21, 21, 39, 40:  # the last two pass the room that is kept
        process = SimpleProcess(matern52, z[:, :count], y, nugget=1e-6)
        with in_torch():
            expected = process.moments(at)
        assert_close(process.moments(at, memo), expected)
        assert memo["count"] == count


def test_threads_share_the_work_and_change_no_digit(host_rand, monkeypatch):
    x = host_rand(3, 40, 5)
    y = noisy(x, host_rand)
    at = host_rand(700, 5)
    alone = with_gradient(gs.Kriging().fit(x, y), at)
    monkeypatch.setattr(functions, "_LEAST_SHARED_WORK", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_close(with_gradient(gs.Kriging().fit(x, y), at), alone, rtol=0, atol=0)


def test_the_normal_tails_keep_their_digits_far_out():
    z = torch.cat([-torch.logspace(-3, 6, 60), torch.logspace(-3, 2, 30), torch.zeros(1)]).double()
    with loops_called() as called:
        value, slope = normal._log_excess_and_slope(z, with_slope=True)
        log_cdf = normal._log_ndtr(z)
    assert called == {"normal_tails.log_tail"}
    with mpmath.workdps(60):
        exact = [(mpmath.npdf(t) + t * mpmath.ncdf(t), mpmath.ncdf(t)) for t in z.tolist()]
        expected = [[float(mpmath.log(excess)), float(cdf / excess)] for excess, cdf in exact]
    assert_close(torch.stack([value, slope], -1), z.new_tensor(expected), rtol=1e-9, atol=1e-14)
    assert_close(log_cdf, torch.from_numpy(special.log_ndtr(z.numpy())), rtol=1e-12, atol=1e-290)


def test_the_normal_tails_of_what_is_not_finite():
    z = torch.tensor([-math.inf, math.inf, math.nan]).double()
    assert_close(normal._log_ndtr(z), torch.special.log_ndtr(z), equal_nan=True)
    assert_close(normal._log_excess_and_slope(z, with_slope=False)[0], z, equal_nan=True)


@given(st.integers(1, 70), st.integers(4, 300), st.booleans(), st.booleans())
def test_a_triangular_solve(size, count, upper, by_columns):
    generator = np.random.default_rng(size)
    full = generator.normal(size=(size, size)) / size + np.eye(size)
    sides = generator.normal(size=(size, count)).copy("F" if by_columns else "C")
    triangle = np.triu(full) if upper else np.tril(full)
    found = linalg._solve_by_loop(torch.tensor(triangle), torch.from_numpy(sides), upper)
    assert_close(found.numpy(), scipy_linalg.solve_triangular(triangle, sides, lower=not upper))


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 12))
def test_the_nearest_sample(points, samples, dim):
    generator = np.random.default_rng([points, samples, dim])
    at = generator.random((points, dim))
    known = generator.random((samples, dim))
    distance, row = distances._nearest_by_loop(torch.tensor(at), torch.tensor(known))
    assert_close((distance.numpy(), row.numpy()), spatial.KDTree(known).query(at))


@pytest.mark.parametrize(("sums", "points"), [(1, 1), (5, 19)])
def test_sums_of_fourier_features_and_their_gradient(sums, points, host_rand):
    features = FourierSums(
        frequencies=200 * host_rand(2, 37, 3) - 100,
        phases=7 * host_rand(2, 37),
        amplitudes=host_rand(2, sums, 37),
    )
    x = host_rand(2, points, 3).requires_grad_()

    def work():
        values = features(x)
        return values, *torch.autograd.grad(values.square().sum(), x)

    assert_close(*both_ways(work, "fourier.sums"), rtol=1e-9, atol=1e-9)


def test_the_local_quadratic_model(host_rand):
    x = host_rand(2, 30, 3)
    y = torch.stack([noisy(x, host_rand), x.prod(-1)])
    y[1, 0, 4] = math.nan
    metric = torch.eye(3).double() + 0.2 * host_rand(2, 3, 3)
    model = LocalQuadratic.fit(x, y, centre=y[0].argmin(-1, keepdim=True), metric=metric, target=0)
    at = host_rand(2, 11, 3)
    assert_close(*both_ways(lambda: model.moments(at), "quadratic.moments"), rtol=1e-6, atol=1e-7)


def test_hashed_numbers_are_those_of_a_gpu():
    stream = Stream.from_seeds(torch.tensor([0, -5, 2**62])).fork("a")
    assert torch.equal(stream.uniform(7, 3), (stream.bits(7, 3).double() + 0.5) * 2.0**-52)


@pytest.mark.parametrize("constraints", [[], ["x1 <= 5"]])
@pytest.mark.parametrize(
    "criterion",
    [
        lambda mean, std: (2 * std - mean).float(),
        lambda mean, std: 2 * std.float() - mean.float(),
        lambda posterior, x: -x.float().sub(0.3).square().sum(-1),
    ],
)
def test_a_criterion_may_work_in_float32(criterion, constraints):
    problem = gs.problems.get("branin")
    study = gs.run(
        problem,
        problem.space,
        "min",
        criterion,
        constraints=constraints,
        budget=12,
        initial=10,
        batch=2,
    )
    assert study.x.dtype == torch.float64 and len(study.y) == 12 and study.feasible.all()
