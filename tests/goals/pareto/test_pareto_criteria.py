"""Boxes, the expected hypervolume improvement and the Chebyshev EI, against outside truth."""

import moocore
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpsample.engine.acquisition.improvement import log_ei
from gpsample.goals.pareto.criteria import log_chebyshev_ei, log_ehvi
from gpsample_kernels.dominance import Boxes, nondominated


def volume(points, reference):
    return moocore.hypervolume(points.cpu().numpy(), ref=reference) if len(points) else 0


@given(st.integers(2, 6), st.integers(1, 25), st.sampled_from([2, 5, 10**9]), st.integers(0, 99))
def test_boxes_fill_what_moocores_hypervolume_leaves(g, n, levels, seed):
    random = np.random.default_rng(seed)
    values = torch.tensor(random.integers(0, levels + 1, (g, 3, n)) / levels)  # few levels tie
    counted = torch.tensor(random.random((3, n)) < [[1], [0.6], [0]])
    low, high = Boxes.below(values.new_full((g, 3, 1), 0.9), values, counted).corners()
    free = (high - low.clamp_min(0)).clamp_min(0).prod(0).sum(-1)
    for entry, points in enumerate(values.permute(1, 2, 0)):
        assert 0.9**g - free[entry] == pytest.approx(
            volume(points[counted[entry]], [0.9] * g), abs=1e-12
        )
    expected = moocore.is_nondominated(values[:, 0].T.contiguous().numpy())
    assert nondominated(values, counted)[0].sum() == expected.sum()


@pytest.mark.parametrize("g", [2, 3, 5])
def test_ehvi_agrees_with_monte_carlo(g, rand):
    front, mean, std = rand(g, 1, 12), rand(g, 1, 3) * 0.7, 0.05 + 0.3 * rand(g, 1, 3)
    front = front / front.norm(dim=0)
    boxes = Boxes.below(front.new_full((g, 1, 1), 1.1), front, front[0] > 0)
    points, before = front[:, 0].T, volume(front[:, 0].T, [1.1] * g)
    for index, found in enumerate(log_ehvi(mean, std, boxes).exp()[0].tolist()):
        draws = mean[:, 0, index] + std[:, 0, index] * torch.special.ndtri(rand(3000, g))
        gains = np.array([volume(torch.cat([points, y[None]]), [1.1] * g) - before for y in draws])
        assert abs(found - gains.mean()) < 4 * gains.std() / 3000**0.5 < found / 2


@pytest.mark.parametrize("g", [2, 4])
def test_ehvi_has_the_right_gradient_even_deep_behind_the_front(g, rand):
    front = (5 * rand(g, 2, 9)).round() / 5
    boxes = Boxes.below(front.new_ones(g, 2, 1), front, front[0] < front.new_tensor([[2], [0.3]]))
    mean, std = rand(g, 2, 2).requires_grad_(), (0.1 + rand(g, 2, 2)).requires_grad_()
    assert torch.autograd.gradcheck(lambda *fields: log_ehvi(*fields, boxes), (mean, std))
    value = log_ehvi(mean + 2, 1e-6 * std, boxes)
    (slope,) = torch.autograd.grad(value.sum(), mean)
    assert value.isfinite().all() and value.max() < -1e9 and (slope < 0).all()


def test_chebyshev_ei_agrees_with_monte_carlo_and_with_plain_ei(rand):
    mean, std, best = rand(4, 1, 20), 10 ** (-1.2 * rand(4, 1, 20)) / 2, rand(1, 1) / 4 + 1
    draws = mean + std * torch.special.ndtri(rand(100_000, 4, 1, 20))
    expected = (best - draws.amax(1)).relu().mean(0)
    assert torch.allclose(log_chebyshev_ei(mean, std, best).exp(), expected, rtol=0.03, atol=1e-3)
    mean = torch.linspace(-50, 500, 100).to(mean)[None].requires_grad_()
    found = log_chebyshev_ei(mean[None], 1 + 0 * mean[None], best)
    assert torch.allclose(found, log_ei(mean, 1 + 0 * mean, best), rtol=1e-9, atol=1e-3)
    assert (torch.autograd.grad(found.sum(), mean)[0] < 0).all()
