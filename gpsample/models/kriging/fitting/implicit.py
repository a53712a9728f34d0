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
from gpsample.models.kriging.data import System
from gpsample.models.kriging.fitting.search import Search
from gpsample.models.kriging.kernels import Box

_TOLERANCE, _ROUNDS = 1e-11, 40  # in log-likelihood; and of the climb to that
_RIDGE = 1e-7  # on the Hessian, for a parameter that the data say nothing of


def converged(search: Search, near: Tensor) -> Tensor:
    """The optimum [g, 1, p] of a `search` with one variant, to many digits, from a point `near` it.

    What lies on a bound stays there. The result has the derivatives of the optimum in the data.
    """
    box, fixed = search.box, detached(search.box)
    low, high = near <= fixed.low, near >= fixed.high
    with computing():
        held = fixed._replace(low=near.where(high, fixed.low), high=near.where(low, fixed.high))
        found = replace(search, system=detached(search.system), box=held).polish(
            near.clamp(fixed.low, fixed.high), _TOLERANCE, _ROUNDS
        )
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
