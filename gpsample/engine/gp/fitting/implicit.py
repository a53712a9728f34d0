"""Fitted hyperparameters as a differentiable function of the data.

At the optimum θ of a loss L(θ, D), the gradient g = ∂L/∂θ is 0 whatever the data D. So by the
implicit function theorem dθ/dD = −H⁻¹·∂g/∂D, with the Hessian H. A parameter on a bound moves with
that bound.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing, map_tensors
from gpsample.core.arrays import detached, tensors_in
from gpsample.engine.gp.data import System
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.kernels import Box
from gpsample_kernels import linalg, newton

_TOLERANCE, _ROUNDS = 1e-8, 25  # in log-likelihood; and of the climb to that
_STEP = 1e-5  # of the differences that give that climb its curvature
_RIDGE = 1e-7  # on the Hessian, for a parameter that the data say nothing of


def converged(search: Search, near: Tensor) -> Tensor:
    """The optimum [g, 1, p] of a `search` with one variant, to many digits, from a point `near` it.

    What lies on a bound stays there. The result has the derivatives of the optimum in the data.
    """
    box, fixed = search.box, detached(search.box)
    low, high = near <= fixed.low, near >= fixed.high
    with computing():
        held = fixed._replace(low=near.where(high, fixed.low), high=near.where(low, fixed.high))
        plain = replace(search, system=detached(search.system), box=held)
        found = _polished(plain, near.clamp(fixed.low, fixed.high))
    low, high = low | (found <= fixed.low), high | (found >= fixed.high)
    bounds, free = box.low.where(low, box.high), ~(low | high)
    state = _State(search.system, box, bounds)
    if not (live := [each for each in tensors_in(state) if each.requires_grad]):
        return found

    def loss(vector: Tensor, *data: Tensor) -> Tensor:
        given = iter(data)
        own = map_tensors(lambda each: next(given) if each.requires_grad else each, state)
        return replace(search, system=own.system, box=own.box).loss(vector.where(free, own.bounds))

    return _Optimum.apply(loss, found, free, *live).where(free, bounds)


def _polished(search: Search, near: Tensor) -> Tensor:
    """Newton's method, with a Hessian from differences of the gradient that are all one batch."""
    low, high = search.box.low[:, 0], search.box.high[:, 0]
    moves = _STEP * torch.eye(low.shape[-1], dtype=low.dtype, device=low.device)
    if not len(moves := moves[(low < high).any(0)]):
        return near

    def objective(x: Tensor, entry: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inward = (low + high)[entry].sub(2 * x).sign() * (low < high)[entry]
        steps = torch.nn.functional.pad(moves * inward[:, None], (0, 0, 1, 0))
        found = search.slopes(
            (x[:, None] + steps).flatten(0, 1), entry.repeat_interleave(len(moves) + 1)
        )
        value, slopes = (part.unflatten(0, steps.shape[:2]) for part in found)
        change = (slopes - slopes[:, :1]).nan_to_num(0, 0, 0) * inward[:, None].abs()
        sizes, axes = torch.linalg.eigh(steps.mT @ change / _STEP**2)
        return value[:, 0], slopes[:, 0], axes * sizes.abs()[:, None] @ axes.mT

    how: dict[str, Any] = {"tolerance": _TOLERANCE, "reach": 1.0, "race": 0, "rounds": _ROUNDS}
    x = newton.minimize(objective, near, low[:, None], high[:, None], **how).x[:, 0]
    # The last step gains less than the loss's rounding error, so it is taken on trust.
    _, slope, curvature = objective(x, torch.arange(len(x), device=x.device))
    free = (x > low) & (x < high)
    curvature = curvature * (free[:, None] & free[..., None]) + (~free + _RIDGE).diag_embed()
    step = linalg.solve_positive(curvature, slope * free)
    small = (step * slope).sum(-1, keepdim=True) < 100 * _TOLERANCE
    return (x - step.where(small & (step.abs().amax(-1, True) < 0.01), 0)).clamp(low, high)[:, None]


class _State(NamedTuple):
    system: System
    box: Box
    bounds: Tensor


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, loss: Callable[..., Tensor], found: Tensor, free: Tensor, *data: Tensor
    ) -> Tensor:
        ctx.loss = loss
        ctx.save_for_backward(optimum := found.clone(), free, *data)
        return optimum

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        again, (optimum, free, *data) = torch.is_grad_enabled(), ctx.saved_tensors
        if not (columns := free.flatten(0, 1).any(0).nonzero()[:, 0].tolist()):
            return (None,) * (3 + len(data))
        grad = partial(
            torch.autograd.grad, retain_graph=True, create_graph=again, allow_unused=True
        )
        with torch.enable_grad():
            optimum, *data = (each.view_as(each) for each in (optimum, *data))
            (slope,) = grad(ctx.loss(optimum, *data).sum(), optimum, create_graph=True)
            slope = slope[..., columns]
            rows = [grad(own.sum(), optimum)[0][..., columns] for own in slope.unbind(-1)]
        hessian = torch.stack(rows, -2) + (~free[..., columns]).diag_embed()
        # Rounding in a nearly singular model can make it indefinite.
        ridge = _RIDGE + 2 * torch.linalg.eigvalsh(hessian.detach())[..., :1].neg().relu()
        hessian = hessian + (ridge + torch.zeros_like(slope)).diag_embed()
        step = torch.linalg.solve(hessian, (cotangent * free)[..., columns, None])[..., 0]
        return None, None, None, *grad(slope, data, -step)
