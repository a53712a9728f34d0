import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from gpsample_kernels import polytope
from gpsample_kernels.streams import Stream


def problem(seed, dim, count):
    random = np.random.default_rng(seed)
    a = np.linalg.qr(random.normal(size=(dim, count)))[0].T
    return map(torch.tensor, (a, a @ random.random(dim) ** 3, random.uniform(-0.5, 1.5, (20, dim))))


@given(st.integers(0, 1000), st.integers(4, 9), st.integers(1, 3))
def test_the_projection_is_scipys(seed, dim, count):
    a, b, x = problem(seed, dim, count)
    found = polytope.project(x, a, b, torch.zeros(dim).double(), torch.ones(dim).double())
    assert (found @ a.T - b).abs().max() < 1e-13 and 0 <= found.min() <= found.max() <= 1
    point = x[0].numpy()
    best = optimize.minimize(
        lambda z: ((z - point) ** 2).sum(),
        point,
        tol=1e-14,
        bounds=[(0, 1)] * dim,
        constraints=optimize.LinearConstraint(a, b, b),
    )
    np.testing.assert_allclose(found[0], best.x, atol=1e-5)


def test_its_gradient_is_that_of_finite_differences():
    a, b, x = problem(0, 6, 2)
    low = torch.zeros(6).double()
    assert torch.autograd.gradcheck(
        lambda z: polytope.project(z, a, b, low, low + 1), x[:4].requires_grad_()
    )


def test_hit_and_run_fills_a_simplex_of_twelve_parts_evenly():
    x = torch.full((2000, 12), 1 / 12).double()
    a = torch.full((1, 12), 12**-0.5, dtype=torch.float64)
    x = polytope.hit_and_run(x, a, x > 0, Stream.from_seeds(torch.tensor(0)), 116)
    assert (x.sum(-1) - 1).abs().max() < 1e-6
    assert stats.kstest(x[:, 0], stats.beta(1, 11).cdf).pvalue > 0.01
