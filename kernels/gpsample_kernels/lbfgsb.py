"""Bounded limited-memory BFGS on many independent problems at once.

Each round evaluates one trial point for every entry still running. An entry whose trial is good
takes a new direction, and one whose trial is bad shortens its step, so none waits for another's
line search. Bounds are kept by projection: variables pressed against one are held, and the
quasi-Newton model (Byrd, Nocedal and Schnabel 1994) is built on the rest.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from gpsample_kernels import linalg
from gpsample_kernels.rounds import Minimum, repeat
from gpsample_kernels.transfers import constant

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points [e, p], and the flat index [e] of the entry that each belongs to, to the values [e]
and gradients [e, p]. A value or gradient that is not finite makes that entry step back."""

_ARMIJO = 1e-4
_LEAST_FLATTENING = 0.2  # the share of its slope that a step must lose, or the next is longer
_HEAD_START = 3  # rounds before any entry is dropped from a race
_PATIENCE = 10  # rounds in which a trailing entry must be able to catch up, at its present pace


class _State(NamedTuple):
    """Every entry. Numbers are columns [e, 1], so that they broadcast."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    pairs: Tensor  # [e, memory, 2p]: the latest steps s and gradient changes y, oldest first
    scale: Tensor  # the inverse curvature assumed in directions that the pairs do not cover
    pace: Tensor  # a running mean of the decrease in a round
    going: Tensor
    free: Tensor  # [e, p]: the variables that no bound holds
    direction: Tensor  # [e, p]
    step: Tensor  # the multiple of the direction to try next


class _Rules(NamedTuple):
    """The arguments of `minimize`."""

    low: Tensor
    high: Tensor
    tolerance: Tensor
    reach: Tensor
    race: Tensor | None
    starts: int


def differentiate(function: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """The objective whose values are `function(points, entries)`, with gradients by autograd."""

    def objective(x: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x, entry.clone())
            return value.detach(), gradient_of(value, x)

    return objective


def gradient_of(value: Tensor, x: Tensor) -> Tensor:
    """The gradient of the sum of `value`; zero if it does not depend on `x`, or hides how."""
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value.sum(), x, materialize_grads=True)[0]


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
    sparse: bool = True,
) -> Minimum:
    """Minimise from each of `start` [..., p], within `low` and `high`, which broadcast to it.

    An entry ends once its last and its predicted decrease are both under `tolerance`. Unless the
    objective is `sparse`, it is still given all the entries, in order. No variable moves by more
    than `reach` in a round. With `race`, the entries along the last batch dimension are starts of
    one problem, and one is dropped when, at its pace, it will not beat their leader by that margin.
    """
    shape, p = start.shape[:-1], start.shape[-1]
    low, high = (end.expand_as(start).reshape(-1, p) for end in (low, high))
    limits = constant(tolerance, start), constant(reach, start)
    margins = (None if race is None else constant(own, start) for own in (-math.inf, race))
    early, late = (_Rules(low, high, *limits, margin, (1, *shape)[-1]) for margin in margins)

    def round_for(used: int) -> Callable[..., _State]:
        return partial(_round, early if used + 1 < _HEAD_START else late)

    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        state = _begin(early, objective, start.detach().reshape(-1, p).clamp(low, high), memory)
        state, used = repeat(round_for, objective, state, rounds, sparse, 3 if sparse else 6)
    return Minimum(state.x.view_as(start).clone(), state.value.view(shape).clone(), used)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _begin(rules: _Rules, objective: Objective, x: Tensor, memory: int) -> _State:
    """The first step is the steepest descent, for half the reach."""
    value, gradient = objective(x, torch.arange(len(x), device=x.device))
    usable = ((value + gradient.sum(-1)).abs() < math.inf)[:, None]
    value, gradient = value[:, None].where(usable, math.inf), gradient.where(usable, 0)
    free = (x - gradient).clamp_(rules.low, rules.high) != x
    slope = gradient * free
    scale = -0.5 * rules.reach / slope.abs().amax(-1, keepdim=True).clamp_min_(1e-150)
    direction, pairs = slope * scale, x.new_zeros(len(x), memory, 2 * x.shape[-1])
    going = _dot(slope, direction).neg_() > rules.tolerance
    known = x, value, gradient, pairs, scale.neg_(), torch.zeros_like(value), going
    return _State(*known, free, direction, torch.ones_like(value))


def _round(rules: _Rules, evaluate: Callable[..., Any], state: _State) -> _State:
    """Try each entry's step, and then aim the next."""
    state, gain = _try_step(rules, evaluate, state)
    free = (state.x - state.gradient).clamp_(rules.low, rules.high) != state.x
    direction = _direction(state, free)
    step = state.step.minimum(rules.reach / vector_norm(direction, math.inf, -1, True))
    promise = _dot(state.gradient, direction).mul_(step).neg_()
    going = state.going & (promise.maximum(gain) > rules.tolerance)
    if rules.race is not None:
        values = state.value.view(-1, rules.starts)
        lag = (values - values.amin(-1, keepdim=True)).view(-1, 1)
        going &= (lag <= 0) | (lag + rules.race <= _PATIENCE * promise.maximum(state.pace))
    return state._replace(going=going, free=free, direction=direction, step=step)


def _direction(state: _State, free: Tensor) -> Tensor:
    """−Hg on the free variables, with H in compact form: two small triangular solves."""
    g = (state.gradient * free).unsqueeze(-1)
    s, y = state.pairs.chunk(2, -1)
    products = s.bmm(y.mT)
    curvature = products.diagonal(dim1=-2, dim2=-1)
    curvature.add_(curvature == 0)  # a slot that is still empty
    first = linalg.solve_triangular(products, s.bmm(g), upper=True)
    scaled = g.baddbmm(y.mT, first, alpha=-1).mul_(state.scale.unsqueeze(-1))
    rest = first.mul_(curvature.unsqueeze(-1)).baddbmm_(y, scaled, alpha=-1)
    second = linalg.solve_triangular(products.mT, rest, upper=False)
    return scaled.baddbmm_(s.mT, second, beta=-1, alpha=-1).squeeze(-1).mul_(free)


def _try_step(rules: _Rules, evaluate: Callable[..., Any], state: _State) -> tuple[_State, Tensor]:
    """Evaluate one trial per entry, and move those that it suits. Their decrease comes second."""
    trial = state.x.addcmul(state.step, state.direction).clamp_(rules.low, rules.high)
    value, gradient = evaluate(trial)
    value = value.unsqueeze(-1)
    move, change = trial - state.x, (gradient - state.gradient).mul_(state.free)
    vectors = torch.stack([move, change, state.gradient], 1)
    products = vectors.bmm(vectors.mT)
    slope, curvature, square = products[:, 0, 2:], products[:, 0, 1:2], products[:, 1, 1:2]
    gain = state.value - value
    good = (gain > _ARMIJO * slope.abs()) & ((gain + curvature).abs_() < math.inf) & state.going
    gain_if_good = gain.where(good, constant(0, gain))

    # A pair that curves the wrong way would spoil H, so it is not kept.
    keep = good & ((scale := curvature / square) > 0)
    pairs = torch.cat([state.pairs[:, 1:], vectors[:, :2].flatten(1).unsqueeze(1)], 1)
    longer = (3 * state.step).where(curvature < -_LEAST_FLATTENING * slope, constant(1, gain))
    twice_bottom = (slope / (slope + gain)).nan_to_num_(0.2).clamp_(0.2, 1)  # of a parabola
    moved = state._replace(
        x=trial.where(good, state.x),
        value=value.where(good, state.value),
        gradient=gradient.where(good, state.gradient),
        pairs=pairs.where(keep.unsqueeze(-1), state.pairs),
        scale=scale.where(keep, state.scale),
        step=longer.where(good, twice_bottom.mul_(state.step).mul_(0.5)),
        pace=state.pace.lerp(gain_if_good, 0.5),
    )
    return moved, gain_if_good
