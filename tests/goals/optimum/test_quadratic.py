"""The default optimiser's local model."""

import math

import pytest
import torch
from torch.testing import assert_close

from gpsample.goals.optimum import quadratic
from gpsample.goals.optimum.quadratic import LocalQuadratic

HESSIAN = [[200, 90, 0], [90, 50, 5], [0, 5, 4]]


def bowl(x):
    return (((x - 0.4) @ x.new_tensor(HESSIAN)) * (x - 0.4)).sum(-1) / 2


def fitted(x, y, metric=None):
    metric = torch.diag_embed(torch.ones_like(x[:, 0])) if metric is None else metric
    return LocalQuadratic.fit(x, y, y[0].nan_to_num(math.inf).argmin(-1, True), metric)


def test_the_metric_learns_a_narrow_valley_and_then_the_quadratic_is_found(rand):
    x, new = rand(4, 30, 3), rand(4, 9, 3)
    model = fitted(x, y := bowl(x)[None])
    for _ in range(30):
        model = fitted(x, y, model.improved_metric())
    back = torch.linalg.inv(model.metric)
    assert torch.linalg.cond(x.new_tensor(HESSIAN)) > 200
    assert torch.linalg.cond(back @ x.new_tensor(HESSIAN) @ back.mT).max() < 1.05
    assert_close(model.predict_mean(new)[0], bowl(new), atol=0.01, rtol=1e-3)
    gradient, hessian = model.derivatives()
    bottom = model.centre - torch.linalg.solve(hessian, gradient.mT).mT @ back
    assert (bottom - 0.4).abs().max() < 0.01


def test_leave_one_out_and_conditioning_match_slow_algebra(rand):
    x, new, pending = rand(1, 12, 2), rand(1, 5, 2), rand(1, 2, 2)
    y = torch.stack([x.square().sum(-1), (4 * x).sin().sum(-1)])
    model = fitted(x, y)
    matrix, rise = quadratic._kernel(model.u, model.u)[0], (y - model.level)[1, 0, model.rows[0]]
    for left in range(12):
        rest = [i for i in range(12) if i != left]
        guess = matrix[left, rest] @ torch.linalg.solve(matrix[rest][:, rest], rise[rest])
        assert model.loo_errors()[1, 0, left].item() == pytest.approx(
            rise[left].item() - guess.item(), abs=1e-3
        )

    mean, std = model.expecting(pending, model.predict_mean(pending)).moments(new)
    seen, u = torch.cat([model.u, model.coordinates(pending)], 1), model.coordinates(new)
    cross = quadratic._kernel(seen, u)
    left = quadratic._kernel(u, u) - cross.mT @ torch.linalg.solve(
        quadratic._kernel(seen, seen), cross
    )
    assert_close(mean, model.predict_mean(new))
    assert_close(std, left.diagonal(dim1=-2, dim2=-1).sqrt() * model.sigma, atol=0, rtol=0.05)


def test_failed_runs_and_repeats_change_nothing(rand):
    x, extra, new = rand(1, 9, 3), rand(1, 2, 3), rand(1, 5, 3)
    y = torch.cat([bowl(x), bowl(x[:, :1]), math.nan * bowl(extra)], -1)
    messy = fitted(torch.cat([x, x[:, :1], extra], 1), y[None])
    clean = fitted(x, bowl(x)[None])
    assert_close(messy.metric, clean.metric)
    assert_close(messy.moments(new), clean.moments(new), atol=1e-4, rtol=1e-4)
