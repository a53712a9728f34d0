"""Distances, correlations, factors, merits and random streams."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial, stats
from torch.autograd import gradcheck
from torch.testing import assert_close

from gpsample_kernels import correlations, likelihood
from gpsample_kernels.cholesky import extend_cholesky, jittered_cholesky
from gpsample_kernels.distances import nearest_distance
from gpsample_kernels.mixed import Mixed
from gpsample_kernels.radial_kernels import KINDS, Matern32
from gpsample_kernels.streams import Stream


@given(st.integers(1, 3000), st.integers(1, 400), st.integers(1, 8))
def test_nearest_distance_matches_a_kd_tree(m, n, dim):
    rng = np.random.default_rng(m)
    points = rng.random((m, dim))
    samples = rng.random((n, dim))
    found = nearest_distance(torch.tensor(points), torch.tensor(samples))
    np.testing.assert_allclose(found, spatial.KDTree(samples).query(points)[0], atol=1e-12)


def test_nearest_distance_keeps_near_duplicates_and_obeys_its_mask(rand):
    samples = rand(2, 9, 3)
    assert_close(nearest_distance(samples + 1e-11, samples).mean().item(), 3**0.5 * 1e-11)
    mask = torch.zeros_like(samples[..., 0], dtype=torch.bool)
    mask[0, 4] = True
    found = nearest_distance(samples, samples, mask)
    assert_close(found[0], (samples[0] - samples[0, 4]).norm(dim=-1))
    assert found[1].isinf().all()


@pytest.mark.parametrize("kernel", KINDS)
def test_radial_gradients(kernel, rand):
    a = rand(2, 4, 3).requires_grad_()
    b = rand(5, 3).requires_grad_()
    assert gradcheck(lambda a, b: correlations.radial(a, b, kernel), (a, b))


@pytest.mark.parametrize("points", [3, 900])
@pytest.mark.parametrize("kinds", [[0, 1, 2, 1], [1, 1, 1, 1], [0, 0, 2, 0]])
def test_a_mixed_kernel_gives_each_entry_its_own_for_few_points_and_many(kinds, points, rand):
    squared = 9 * rand(2, 2, points, 7)
    mixed = Mixed(squared.new_tensor(kinds).view(2, 2), 3)
    pairs = zip(kinds, squared.flatten(0, 1), strict=True)
    each = torch.stack([KINDS[kind](entry.clone(), False)[0] for kind, entry in pairs])
    assert_close(mixed(squared, False)[0].flatten(0, 1), each, rtol=1e-14, atol=0)


def test_power_exponential_gradients(rand):
    inputs = [rand(2, 4, 3), rand(2, 5, 3), 1 + rand(2, 3)]
    assert gradcheck(correlations.power_exponential, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("merit", [likelihood.log_likelihood, likelihood.loo_accuracy])
@pytest.mark.parametrize("kernel", KINDS)
def test_hand_derived_merit_gradient_matches_finite_differences(merit, kernel, rand):
    x = rand(2, 12, 3)
    y = rand(2, 12)
    theta = rand(2, 3) - 1.5
    terms = torch.cat([torch.ones_like(x[..., :1]), x], -1)
    count = y.new_full((2,), 12)

    def evaluate(theta):
        matrix, pullback, _ = correlations.radial_linearised(x / theta.exp()[:, None], kernel)
        value, by_matrix, _ = merit(matrix, terms, y, count, True)
        return value, pullback(by_matrix)

    steps = 1e-6 * torch.eye(3).to(x)
    numeric = [(evaluate(theta + h)[0] - evaluate(theta - h)[0]) / (2 * h.sum()) for h in steps]
    assert_close(evaluate(theta)[1], torch.stack(numeric, -1), rtol=1e-5, atol=1e-6)


def test_the_information_is_near_the_likelihoods_curvature_for_data_from_the_model(rand):
    x = rand(200, 2)
    theta = rand(2) * 0 - 2

    def evaluate(theta, y=None):
        matrix, pullback, push = correlations.radial_linearised(x / theta.exp(), Matern32())
        if y is None:
            return torch.linalg.cholesky(matrix) @ torch.special.ndtri(rand(200))
        count = y.new_tensor(200)
        _, by_matrix, fit = likelihood.log_likelihood(matrix, x[:, :1] ** 0, y, count, True)
        return pullback(by_matrix), likelihood.information(
            fit, push(fit.weights), fit.misfit / count, count
        )

    y = evaluate(theta)
    steps = 1e-5 * torch.eye(2).to(x)
    numeric = [(evaluate(theta - h, y)[0] - evaluate(theta + h, y)[0]) / 2e-5 for h in steps]
    expected = torch.stack(numeric)
    assert_close(evaluate(theta, y)[1], expected, rtol=0, atol=0.3 * expected.max().item())


def test_a_matrix_that_does_not_factorise_leaves_its_neighbours_alone(rand):
    good = torch.eye(3).to(rand(1))
    y = rand(2, 3)

    def values(matrices):
        terms = torch.ones_like(y)[..., None]
        count = y.new_full((2,), 3)
        return likelihood.log_likelihood(matrices, terms, y, count, with_gradient=False).value

    value = values(torch.stack([-good, good]))
    assert value[0] == -math.inf
    assert value[1] == values(torch.stack([good, good]))[1]


def test_only_the_singular_entry_gets_jitter(rand):
    ones = torch.ones(4, 4).to(rand(1))
    matrix = torch.stack([ones, ones + torch.eye(4).to(ones)])
    factor, jitter = jittered_cholesky(matrix)
    assert 0 < jitter[0] < 1e-13
    assert jitter[1] == 0
    assert_close(factor @ factor.mT, matrix)


def test_an_extended_factor_is_the_whole_factor(rand):
    root = rand(7, 9)
    matrix = root @ root.T
    factor, _ = extend_cholesky(
        torch.linalg.cholesky(matrix[:4, :4]), matrix[4:, :4], matrix[4:, 4:]
    )
    assert_close(factor, torch.linalg.cholesky(matrix))


def test_streams_are_uniform_and_independent(device):
    stream = Stream.from_seeds(torch.arange(4, device=device))
    draws = torch.cat([stream.uniform(20_000), stream.fork(1).uniform(20_000)]).cpu()
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in draws)
    shifted = torch.cat([draws, draws.roll(1, -1)])
    assert (shifted.corrcoef() - torch.eye(16)).abs().max() < 0.03


@given(st.lists(st.integers(0, 2**63 - 1), min_size=2, max_size=5))
def test_a_stream_does_not_depend_on_its_neighbours(seeds):
    together = Stream.from_seeds(torch.tensor(seeds)).fork("x").normal(3, 2)
    alone = Stream.from_seeds(torch.tensor(seeds[-1])).fork("x").normal(3, 2)
    assert torch.equal(together[-1], alone)
