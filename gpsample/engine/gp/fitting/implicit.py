"""Fitted hyperparameters as a differentiable function of the data.

At the optimum θ of a loss L(θ, D), the gradient g = ∂L/∂θ is 0 whatever the data D. So by the
implicit function theorem dθ/dD = −H⁻¹·∂g/∂D, with the Hessian H. A parameter on a bound moves with
that bound. The letters are g data sets and p parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing, map_tensors
from gpsample.core.arrays import detached, tensors_in
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.kernels.families import Hyperprior
from gpsample_kernels import damped_newton, newton

_TOLERANCE = 1e-8  # in log-likelihood
_ROUNDS = 25  # of Newton's method
_DIFFERENCE = 1e-5  # the step of the differences that give it a curvature
_LONGEST_LAST_STEP = 0.01
_RIDGE = 1e-7  # on the Hessian, for a parameter that the data say nothing of


class _Data(NamedTuple):
    """All that the optimum depends on, with the bound [g, 1, p] on which a held parameter lies."""

    system: KrigingSystem
    hyperprior: Hyperprior
    bounds: Tensor


def converged(search: HyperparameterSearch, near: Tensor) -> Tensor:
    """Return the optimum [g, 1, p] of a `search` with one variant, to many digits, from `near` it.

    What lies on a bound stays there. The result has the derivatives of the optimum in the data.
    """
    hyperprior = detached(search.hyperprior)
    on_low = near <= hyperprior.low
    on_high = near >= hyperprior.high
    with computing():
        held = hyperprior._replace(
            low=near.where(on_high, hyperprior.low), high=near.where(on_low, hyperprior.high)
        )
        without_graph = replace(search, system=detached(search.system), hyperprior=held)
        optimum = _polished(without_graph, near.clamp(hyperprior.low, hyperprior.high))
    on_low = on_low | (optimum <= hyperprior.low)
    on_high = on_high | (optimum >= hyperprior.high)
    free = ~(on_low | on_high)

    data = _Data(
        search.system,
        search.hyperprior,
        bounds=search.hyperprior.low.where(on_low, search.hyperprior.high),
    )
    sources = [tensor for tensor in tensors_in(data) if tensor.requires_grad]
    if not sources:
        return optimum

    def loss(parameters: Tensor, *stand_ins: Tensor) -> Tensor:
        """The loss [g], with the `stand_ins` in the places of the `sources`."""
        remaining = iter(stand_ins)
        system, hyperprior, bounds = map_tensors(
            lambda tensor: next(remaining) if tensor.requires_grad else tensor, data
        )
        on_stand_ins = replace(search, system=system, hyperprior=hyperprior)
        return on_stand_ins.differentiable_loss(parameters.where(free, bounds))

    return _Optimum.apply(loss, optimum, free, *sources).where(free, data.bounds)


def _polished(search: HyperparameterSearch, near: Tensor) -> Tensor:
    """The optimum [g, 1, p] by Newton's method, from a point `near` it."""
    low = search.hyperprior.low[:, 0]
    high = search.hyperprior.high[:, 0]
    identity = torch.eye(low.shape[-1], dtype=low.dtype, device=low.device)
    moves = _DIFFERENCE * identity[(low < high).any(0)]
    if len(moves) == 0:
        return near
    objective = partial(_with_hessian, search, moves)
    minimum = newton.minimize(
        objective,
        near,
        low=search.hyperprior.low,
        high=search.hyperprior.high,
        tolerance=_TOLERANCE,
        reach=1.0,
        race=0,
        rounds=_ROUNDS,
    )

    # The last step gains less than the loss's rounding error, so a small one is taken on trust.
    x = minimum.x[:, 0]
    _, gradient, hessian = objective(x, torch.arange(len(x), device=x.device))
    free = (x > low) & (x < high)
    hessian = damped_newton.restricted(hessian, free)
    step = damped_newton.descent(hessian, gradient * free, damping=~free + _RIDGE)
    gains_little = (step * gradient).sum(-1, keepdim=True) < 100 * _TOLERANCE
    is_short = step.abs().amax(-1, keepdim=True) < _LONGEST_LAST_STEP
    return (x - step.where(gains_little & is_short, 0)).clamp(low, high)[:, None]


def _with_hessian(
    search: HyperparameterSearch, moves: Tensor, x: Tensor, entry: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss [e] at `x` [e, p], its gradient, and its Hessian with the eigenvalues made positive.

    The Hessian comes from the gradient's changes over the `moves` [k, p], which are all one batch.
    Each move goes towards the middle of the bounds, so that it never crosses one.
    """
    low = search.hyperprior.low[:, 0]
    high = search.hyperprior.high[:, 0]
    inward = (low + high)[entry].sub(2 * x).sign() * (low < high)[entry]
    steps = torch.nn.functional.pad(moves * inward[:, None], (0, 0, 1, 0))  # the first is no step
    points = (x[:, None] + steps).flatten(0, 1)
    values, gradients = search.loss_and_gradient(points, entry.repeat_interleave(len(moves) + 1))
    values = values.unflatten(0, steps.shape[:2])
    gradients = gradients.unflatten(0, steps.shape[:2])

    changes = (gradients - gradients[:, :1]).nan_to_num(0, 0, 0) * inward[:, None].abs()
    eigenvalues, axes = torch.linalg.eigh(steps.mT @ changes / _DIFFERENCE**2)
    return values[:, 0], gradients[:, 0], axes * eigenvalues.abs()[:, None] @ axes.mT


class _Optimum(torch.autograd.Function):
    """A known optimum of `loss(parameters, *data)`, with its derivatives in the data."""

    @staticmethod
    def forward(
        ctx: Any, loss: Callable[..., Tensor], optimum: Tensor, free: Tensor, *data: Tensor
    ) -> Tensor:
        optimum = optimum.clone()
        ctx.loss = loss
        ctx.save_for_backward(optimum, free, *data)
        return optimum

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        optimum, free, *data = ctx.saved_tensors
        columns = free.flatten(0, 1).any(0).nonzero()[:, 0].tolist()
        if not columns:
            return (None,) * (3 + len(data))
        grad = partial(
            torch.autograd.grad,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),  # if this pass is itself differentiated
            allow_unused=True,
        )
        with torch.enable_grad():
            # A view gets a partial derivative, although the optimum is a function of the data.
            optimum = optimum.view_as(optimum)
            data = [tensor.view_as(tensor) for tensor in data]
            (gradient,) = grad(ctx.loss(optimum, *data).sum(), optimum, create_graph=True)
            gradient = gradient[..., columns]
            rows = [grad(part.sum(), optimum)[0][..., columns] for part in gradient.unbind(-1)]
        hessian = torch.stack(rows, -2) + (~free[..., columns]).diag_embed()
        # Rounding in a nearly singular model can make it indefinite.
        ridge = _RIDGE + 2 * torch.linalg.eigvalsh(hessian.detach())[..., :1].neg().relu()
        hessian = hessian + (ridge + torch.zeros_like(gradient)).diag_embed()
        solved = torch.linalg.solve(hessian, (cotangent * free)[..., columns, None])[..., 0]
        return None, None, None, *grad(gradient, data, -solved)
