"""Bounded limited-memory BFGS on many independent problems at once.

Each round evaluates one trial point for every entry still running. An entry whose trial is good
takes a new direction, and one whose trial is bad shortens its step, so none waits for another's
line search. Bounds are kept by projection: variables pressed against one are held, and the
quasi-Newton model (Byrd, Nocedal and Schnabel 1994) is built on the rest.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points [e, p], and the flat index [e] of the entry that each belongs to, to the values [e]
and gradients [e, p]. A value or gradient that is not finite makes that entry step back."""

_ARMIJO = 1e-4
_LEAST_FLATTENING = 0.2  # the share of its slope that a step must lose, or the next is longer
_HEAD_START = 3  # rounds before any entry is dropped from a race
_PATIENCE = 10  # rounds in which a trailing entry must be able to catch up, at its present pace


class Minimum(NamedTuple):
    """Where each entry ended."""

    x: Tensor  # [..., p]
    value: Tensor  # [...]; infinite if the start could not be evaluated
    rounds: int


class _State(NamedTuple):
    """The entries still running. Numbers are columns [e, 1], so that they broadcast."""

    entry: Tensor
    low: Tensor
    high: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    pairs: Tensor  # [e, memory, 2p]: the latest steps s and gradient changes y, oldest first
    scale: Tensor  # the inverse curvature assumed in directions that the pairs do not cover
    step: Tensor  # the multiple of the direction to try next
    gain: Tensor  # the decrease in the last round
    pace: Tensor  # a running mean of that decrease


def differentiate(function: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """The objective whose values are `function(points, entries)`, with gradients by autograd."""

    def objective(x: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x, entry.clone())
            (gradient,) = torch.autograd.grad(value.sum(), x)
        return value.detach(), gradient

    return objective


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    tolerance: float = 1e-9,
    rounds: int = 200,
    reach: float = 1.0,
    memory: int = 12,
    race: float | None = None,
) -> Minimum:
    """Minimise from each of `start` [..., p], within `low` and `high`, which broadcast to it.

    An entry leaves the batch once its last and its predicted decrease are both under `tolerance`.
    No variable moves by more than `reach` in a round. With `race`, the entries along the last batch
    dimension are starts of one problem, and one is dropped when, at its pace, it will not beat
    their leader by that margin.
    """
    shape, p = start.shape[:-1], start.shape[-1]
    low, high = low.expand_as(start).reshape(-1, p), high.expand_as(start).reshape(-1, p)
    best_x = start.detach().reshape(-1, p).clamp(low, high)
    best_value = torch.empty_like(best_x[:, :1])
    used = 0
    # These tensors are tiny, so the cost is torch's overhead per call, which this cuts by a third.
    with torch.inference_mode():
        state = _begin(objective, best_x.clone(), low, high, reach, memory)
        while True:
            best_x.index_copy_(0, state.entry, state.x)
            best_value.index_copy_(0, state.entry, state.value)
            free = (state.x - state.gradient).clamp_(state.low, state.high) != state.x
            direction = _direction(state, free)
            step = state.step.minimum(reach / direction.abs().amax(-1, keepdim=True))
            promise = _dot(state.gradient, direction).mul_(step).neg_()
            going = promise.maximum(state.gain) > tolerance
            if race is not None and used >= _HEAD_START:
                leader = best_value.view(-1, shape[-1]).amin(-1, keepdim=True)
                lag = state.value - leader[state.entry // shape[-1]]
                going &= (lag <= 0) | (lag + race <= _PATIENCE * promise.maximum(state.pace))
            running = going.nonzero()[:, 0]  # the round's one synchronisation with the device
            if len(running) == 0 or used == rounds:
                break
            fields: Iterable[Tensor] = (direction, free, *state._replace(step=step))
            if len(running) < len(going):
                fields = (field.index_select(0, running) for field in fields)
            direction, free, *rest = fields
            state = _try_step(objective, _State(*rest), direction, free)
            used += 1
    return Minimum(best_x.view_as(start), best_value.view(shape), used)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _begin(
    objective: Objective, x: Tensor, low: Tensor, high: Tensor, reach: float, memory: int
) -> _State:
    entry = torch.arange(len(x), device=x.device)
    value, gradient = objective(x, entry)
    usable = (value + gradient.sum(-1)).isfinite()[:, None]
    value, gradient = value[:, None].where(usable, math.inf), gradient.where(usable, 0)
    pairs = x.new_zeros(len(x), memory, 2 * x.shape[-1])
    steepest = ((x - gradient).clamp(low, high) != x) * gradient.abs()
    scale = 0.5 * reach / steepest.amax(-1, keepdim=True).clamp_min(1e-150)
    one, zero = torch.ones_like(value), torch.zeros_like(value)
    return _State(entry, low, high, x, value, gradient, pairs, scale, one, zero, zero)


def _direction(state: _State, free: Tensor) -> Tensor:
    """−Hg on the free variables, with H in compact form: two small triangular solves."""
    g = (state.gradient * free).unsqueeze(-1)
    s, y = state.pairs.chunk(2, -1)
    products = s.bmm(y.mT)
    curvature = products.diagonal(dim1=-2, dim2=-1)
    curvature.add_(curvature == 0)  # a slot that is still empty
    first = torch.linalg.solve_triangular(products, s.bmm(g), upper=True)
    scaled = g.baddbmm(y.mT, first, alpha=-1).mul_(state.scale.unsqueeze(-1))
    rest = first.mul_(curvature.unsqueeze(-1)).baddbmm_(y, scaled, alpha=-1)
    second = torch.linalg.solve_triangular(products.mT, rest, upper=False)
    return scaled.baddbmm_(s.mT, second, beta=-1, alpha=-1).squeeze(-1).mul_(free)


def _try_step(objective: Objective, state: _State, direction: Tensor, free: Tensor) -> _State:
    """Evaluate one trial per entry, and move those entries that it suits."""
    trial = state.x.addcmul(state.step, direction).clamp_(state.low, state.high)
    value, gradient = objective(trial, state.entry)
    value = value.unsqueeze(-1)
    move, change = trial - state.x, (gradient - state.gradient).mul_(free)
    slope, curvature = _dot(state.gradient, move), _dot(change, move)
    gain = state.value - value
    good = (gain > _ARMIJO * slope.abs()) & (gain + curvature).isfinite()
    gain_if_good = gain.where(good, 0)

    # A pair that curves the wrong way would spoil H, so it is not kept.
    scale = curvature / _dot(change, change)
    keep = good & (scale > 0)
    pairs = torch.cat([state.pairs[:, 1:], torch.cat([move, change], -1).unsqueeze(1)], 1)

    longer = (3 * state.step).where(curvature < -_LEAST_FLATTENING * slope, 1)
    parabola_bottom = (slope / (slope + gain)).mul_(0.5).nan_to_num_(0.1).clamp_(0.1, 0.5)
    return state._replace(
        x=trial.where(good, state.x),
        value=value.where(good, state.value),
        gradient=gradient.where(good, state.gradient),
        pairs=pairs.where(keep.unsqueeze(-1), state.pairs),
        scale=scale.where(keep, state.scale),
        step=longer.where(good, state.step * parabola_bottom),
        gain=gain_if_good,
        pace=state.pace.lerp(gain_if_good, 0.5),
    )
