"""The batched optimiser against SciPy's."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from torch.testing import assert_close

from gpsample_kernels import lbfgsb
from gpsample_kernels.native.host import HOST
from gpsample_kernels.native.targets import target_for


def rosenbrock(x, entry=None):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def minimize(function, start, low, high, **settings):
    objective = lbfgsb.differentiate(function)
    return lbfgsb.minimize(
        objective, start, start.new_tensor(low), start.new_tensor(high), **settings
    )


@pytest.mark.parametrize(("dim", "low", "high"), [(2, -2, 2), (3, -2, 0.7), (8, 0, 2), (8, 0, 0.6)])
def test_reaches_scipys_optimum_of_rosenbrock(dim, low, high, rand):
    start = low + (high - low) * rand(12, dim)
    ours = minimize(rosenbrock, start, low, high, tolerance=1e-14, rounds=500)
    theirs = optimize.minimize(
        optimize.rosen,
        start[0].cpu(),
        jac=optimize.rosen_der,
        bounds=[(low, high)] * dim,
        tol=1e-14,
    )
    np.testing.assert_allclose(ours.value.cpu(), theirs.fun, atol=1e-8)
    np.testing.assert_allclose(ours.x.cpu(), np.tile(theirs.x, (12, 1)), atol=1e-4)


@given(st.integers(0, 10_000), st.integers(1, 10))
def test_solves_bounded_least_squares_as_scipy_does(seed, dim):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(dim + 2, dim)) * 10 ** rng.uniform(-1, 1, dim)
    b = rng.normal(size=dim + 2)
    theirs = optimize.lsq_linear(a, b, bounds=(-0.5, 0.5), method="bvls")

    def cost(x, entry):
        return 0.5 * (x @ torch.tensor(a).T - torch.tensor(b)).square().sum(-1)

    start = torch.tensor(rng.uniform(-0.5, 0.5, (3, dim)))
    ours = minimize(cost, start, -0.5, 0.5, tolerance=1e-13, rounds=500)
    np.testing.assert_allclose(ours.value, theirs.cost, atol=1e-7)


def test_entries_are_independent_and_leave_when_done(rand):
    start = 4 * rand(2, 3, 2) - 2
    sizes = []
    start[0, 0] = 1

    def counted(x, entry):
        sizes.append(len(x))
        return rosenbrock(x)

    together = minimize(counted, start, -2, 2)
    on_host = target_for(start.device, lbfgsb.exercise) is HOST
    assert sizes[:2] == [6, 5 if on_host else 6]  # a GPU is not asked after every round
    assert sizes == sorted(sizes, reverse=True)
    assert_close(together.x[1, 2], minimize(rosenbrock, start[1, 2:], -2, 2).x[0])


def test_steps_back_from_nan_and_reports_a_start_that_cannot_be_evaluated(device):
    start = torch.tensor([[0.9], [-1.0]], dtype=torch.float64, device=device)
    result = minimize(lambda x, entry: (x - 0.01 * x.log())[:, 0], start, -5, 5, reach=5)
    assert result.x[0].item() == pytest.approx(0.01, rel=1e-3)
    assert result.value[1] == math.inf


def test_a_race_drops_hopeless_starts_and_keeps_the_winner(rand):
    start = 4 * rand(8, 2) - 2
    counts = []

    def handicapped(x, entry):
        counts[-1] += len(x)
        return rosenbrock(x) + 100 * (entry > 0)

    for race in (None, 1.0):
        counts.append(0)
        assert minimize(handicapped, start, -2, 2, race=race).value[0] < 1e-6
    assert counts[1] < counts[0] / 2
