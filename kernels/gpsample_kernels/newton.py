"""Bounded Newton steps on many small problems at once, for objectives that know their curvature.

It takes half the rounds that L-BFGS-B does, even with a rough curvature such as Fisher scoring's.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels.lbfgsb import Minimum

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""As for L-BFGS-B, with a positive semi-definite curvature [e, p, p] as a third result."""

_PATIENCE = 8  # times its promise, by which a trailing entry must be able to catch up
_DAMPING, _SHARED_DAMPING = 0.6, 0.01
_SAME_BASIN = 4.0  # a squared distance from the leader, in standard errors


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    tolerance: float,
    reach: float,
    race: float,
    rounds: int = 60,
) -> Minimum:
    """Minimise from each of `start` [..., s, p]. The arguments are those of `lbfgsb.minimize`."""
    shape, p = start.shape[:-1], start.shape[-1]
    low, high = low.expand_as(start).reshape(-1, p), high.expand_as(start).reshape(-1, p)
    best_x = start.detach().reshape(-1, p).clamp(low, high)
    best_value = torch.empty_like(best_x[:, :1])
    with torch.inference_mode():
        x, entry = best_x.clone(), torch.arange(len(best_x), device=start.device)
        value, gradient, curvature = objective(x, entry)
        value = value.nan_to_num(math.inf, math.inf)[:, None]
        radius = torch.full_like(value, reach)
        for used in range(rounds + 1):
            best_x.index_copy_(0, entry, x)
            best_value.index_copy_(0, entry, value)
            slope = gradient * ((x - gradient).clamp_(low, high) != x)
            step, promise = _step(slope, curvature, radius)
            going = (promise > tolerance) & (value < math.inf)
            if used and shape[-1] > 1:
                group = entry // shape[-1]
                leader = group * shape[-1] + best_value.view(-1, shape[-1]).argmin(-1)[group]
                lag, apart = value - best_value[leader], x - best_x[leader]
                # Along a ridge the promise is small, though the slope may hold for a long way.
                hope = slope.abs().sum(-1, keepdim=True).maximum(_PATIENCE * promise)
                pull = (curvature @ apart[..., None])[..., 0] + 1e3 * apart * (low == high)
                distance = (apart * pull).sum(-1, keepdim=True)
                going &= (lag <= 0) | ((lag + race <= hope) & (distance > _SAME_BASIN))
            running = going.nonzero()[:, 0]  # the round's one synchronisation with the device
            if len(running) == 0 or used == rounds:
                break
            if len(running) < len(going):
                fields = entry, low, high, x, value, gradient, curvature, radius, step
                entry, low, high, x, value, gradient, curvature, radius, step = (
                    field.index_select(0, running) for field in fields
                )
            trial = (x + step).clamp_(low, high)
            new_value, new_gradient, new_curvature = objective(trial, entry)
            move, good = trial - x, new_value[:, None] < value
            new_curvature = _stiffened(new_curvature, move, new_gradient - gradient)
            radius = (2 * radius).clamp_max(reach).where(good, 0.3 * move.abs().amax(-1, True))
            x, value = trial.where(good, x), new_value[:, None].where(good, value)
            gradient = new_gradient.where(good, gradient)
            curvature = new_curvature.where(good[..., None], curvature)
    return Minimum(best_x.view_as(start), best_value.view(shape), used)


def _step(gradient: Tensor, curvature: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The step [e, p] of the variables with a gradient, and the decrease [e, 1] that it promises.

    Each variable is damped by its own gradient, so that none moves much beyond the `radius`, and a
    little by the largest, so that one on a plateau cannot take the whole step.
    """
    free = gradient != 0
    matrix = curvature * (free[:, None] & free[..., None])
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    size = gradient.abs()
    size.add_(size.amax(-1, keepdim=True), alpha=_SHARED_DAMPING)
    diagonal.addcdiv_(size, radius, value=_DAMPING).add_(~free)
    step = torch.linalg.solve_ex(matrix, gradient).result.neg_()
    step *= (radius / step.abs().amax(-1, keepdim=True)).clamp_max_(1)
    return step, (step * gradient).sum(-1, keepdim=True).mul_(-0.5)


def _stiffened(curvature: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """`curvature`, raised along `move` if the gradient's `change` shows more: or steps zigzag."""
    missing = change[..., None] - curvature @ move[..., None]
    along = move[:, None] @ missing
    clear = along > 0.1 * missing.norm(dim=1, keepdim=True) * move.norm(dim=1)[:, None, None]
    return curvature + (missing * missing.mT / along).where(clear, 0)
