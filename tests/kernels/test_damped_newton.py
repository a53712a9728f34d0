"""The damped Newton step, and the two searches that take it, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

from gpsample_kernels import damped_newton, marquardt, newton


def test_a_step_solves_for_the_free_variables_alone(rand):
    root = rand(4, 6)
    hessian = root @ root.T
    free = torch.arange(4, device=root.device) != 1
    gradient = rand(4) * free
    damping = 0.1 + rand(4)
    step = damped_newton.descent(damped_newton.restricted(hessian, free), gradient, damping)
    assert step[1] == 0
    assert_close((hessian @ step + damping * step)[free], gradient[free])


@pytest.mark.parametrize("seed", range(3))
def test_both_searches_solve_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    a = torch.tensor(rng.normal(size=(8, 4)))
    b = torch.tensor(rng.normal(size=8))
    start = torch.tensor(rng.random((3, 1, 4)))
    expected = optimize.lsq_linear(a.numpy(), b.numpy(), bounds=(0, 1), method="bvls").x

    def loss(x):
        return (x @ a.T - b).square().sum(-1)

    def halved(x):
        return loss(x), (x @ a.T - b) @ a, (a.T @ a).expand(*x.shape, -1)

    def objective(x, entry):
        value, gradient, hessian = halved(x)
        return value / 2, gradient, hessian

    by_radius = newton.minimize(
        objective, start, low=0 * start, high=0 * start + 1, tolerance=1e-15, reach=1, race=0
    )
    for x in by_radius.x, marquardt.minimize(loss, halved, start, rounds=20):
        np.testing.assert_allclose(x[:, 0], np.tile(expected, (3, 1)), atol=1e-6)
