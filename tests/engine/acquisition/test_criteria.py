"""The criteria for optimisation, against quadrature, Monte Carlo and BoTorch."""

import math
from functools import partial

import mpmath
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs
from gpsample import criteria
from gpsample_kernels.streams import Stream

ALL = [
    *(criteria.log_poi, criteria.log_ei, criteria.lcb, criteria.log_wb1, criteria.wb2),
    *(criteria.predicted_mean, criteria.variance),
    *(partial(criteria.log_gei, g=g) for g in (0, 0.5, 2, 20)),
]


def numbers(*values):
    return [torch.tensor(float(value), dtype=torch.float64, requires_grad=True) for value in values]


def partial_moment(z, g):
    """E[max(0, z + N)^g] as a parabolic cylinder function."""
    z = mpmath.mpf(z)
    return mpmath.gamma(g + 1) * mpmath.exp(z**2 / 4) * mpmath.npdf(z) * mpmath.pcfd(-g - 1, -z)


@given(st.floats(-60, 30), st.sampled_from([1, 2, 2.5, 5, 10, 20]), st.floats(0.01, 100))
def test_generalised_ei_and_its_slope_match_exact_arithmetic(z, g, sigma):
    mean, std, best = numbers(-z * sigma, sigma, 0)
    value = criteria.log_gei(mean, std, best, g)
    with mpmath.workdps(40):
        exact = mpmath.log(partial_moment(z, g)) + g * math.log(sigma)
        slope = -g * partial_moment(z, g - 1) / partial_moment(z, g) / sigma
    assert value.item() == pytest.approx(float(exact), rel=1e-9, abs=1e-8)
    assert torch.autograd.grad(value, mean)[0].item() == pytest.approx(float(slope), rel=1e-6)


def test_the_closed_forms_match_monte_carlo():
    y = np.random.default_rng(0).normal(2.3, 0.7, 2_000_000)
    gain, given = np.maximum(2 - y, 0), numbers(2.3, 0.7, 2)
    pairs = [
        (criteria.log_ei(*given).exp(), gain.mean()),
        (criteria.log_gei(*given, g=3).exp(), (gain**3).mean()),
        (criteria.log_poi(*given, epsilon=0.1).exp(), (y < 1.8).mean()),
        (criteria.log_wb1(*given).exp(), (y < 2).mean()),
        (criteria.wb2(*given), (gain - y).mean()),
        (criteria.lcb(*given, b=1), -np.quantile(y, 0.158655)),
        (criteria.variance(*given), y.var()),
    ]
    assert [a.item() for a, _ in pairs] == pytest.approx([b for _, b in pairs], rel=0.01)


@pytest.mark.parametrize("criterion", ALL)
@pytest.mark.parametrize(("mean", "std"), [(40, 1), (1e9, 1), (1, 0), (0, 0), (-1, 0)])
def test_values_and_gradients_are_finite_in_the_tail_and_at_no_variance(criterion, mean, std):
    given = numbers(mean, std, 0)
    value = criterion(*given)
    slopes = torch.autograd.grad(value, given[:2], materialize_grads=True)
    assert torch.stack([value, *slopes]).isfinite().all()
    assert slopes[0] < 0 or std == 0 or criterion is criteria.variance


def test_ei_agrees_with_botorchs(rand):
    x, new = rand(15, 2), rand(50, 2)
    y = (5 * x).sin().sum(-1)
    model = gs.Kriging().fit(x, y)
    theirs = LogExpectedImprovement(model.to_botorch(), y.min(), maximize=False)(new[:, None])
    assert_close(criteria.log_ei(*model.predict(new), y.min()), theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "power-exponential"])
def test_sample_paths_have_the_posteriors_mean_and_covariance(kernel, rand, device):
    x, new, draws = rand(8, 2), rand(5, 2), 1500
    y = (5 * x).sin().sum(-1)
    settings = gs.Kriging(kernel, nugget=1e-3, lengthscale=0.3)
    one = settings.fit(x[None], y[None])
    many = one[torch.zeros(draws, dtype=torch.long)]
    stream, new = Stream.from_seeds(torch.arange(draws, device=device)), new.expand(draws, -1, -1)
    values, (mean, std) = many.in_cube.paths(new, stream)(new)[0], one[0].predict(new[0])
    scale = std * std[:, None]
    assert_close(values.mean(0) / std, mean / std, rtol=0, atol=0.12)
    assert_close(values.T.cov() / scale, one[0].covariance(new[0]) / scale, rtol=0, atol=0.15)
