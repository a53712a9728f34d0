"""Bounded limited-memory BFGS on many independent problems at once.

Each round evaluates one trial point for every entry still running. An entry whose trial is good
takes a new direction, and one whose trial is bad shortens its step, so none waits for another's
line search. Bounds are kept by projection: variables pressed against one are held, and the
quasi-Newton model (Byrd, Nocedal and Schnabel 1994) is built on the rest.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from gpsample_kernels import linalg
from gpsample_kernels.rounds import Evaluate, Minimum, is_free, repeat
from gpsample_kernels.transfers import constant

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points [e, p], and the flat index [e] of the entry that each belongs to, to the values [e]
and gradients [e, p]. A value or gradient that is not finite makes that entry step back."""

_ARMIJO = 1e-4  # the share of the decrease that its slope predicts, which a step must achieve
_LEAST_FLATTENING = 0.2  # the share of its slope that a step must lose, or the next is longer
_GROWTH = 3  # by this factor
_HEAD_START = 3  # rounds before any entry is dropped from a race
_PATIENCE = 10  # rounds in which a trailing entry must be able to catch up, at its present pace


class _State(NamedTuple):
    """Every entry. Numbers are columns [e, 1], so that they broadcast."""

    x: Tensor  # [e, p]
    value: Tensor
    gradient: Tensor  # [e, p]
    pairs: Tensor  # [e, memory, 2p]: the latest steps s and gradient changes y, oldest first
    scale: Tensor  # the inverse curvature assumed in directions that the pairs do not cover
    pace: Tensor  # a running mean of the decrease in a round
    going: Tensor
    free: Tensor  # [e, p]: the variables that no bound holds
    direction: Tensor  # [e, p]
    step: Tensor  # the multiple of the direction to try next


class _Settings(NamedTuple):
    """The arguments of `minimize`, and how many `starts` in a row race each other."""

    low: Tensor
    high: Tensor
    tolerance: float
    reach: float
    race: float | None
    starts: int


def differentiate(function: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """Return the objective whose values are `function(points, entries)`, by autograd."""

    def objective(x: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x, entry.clone())
            return value.detach(), gradient_of(value, x)

    return objective


def gradient_of(value: Tensor, x: Tensor) -> Tensor:
    """Return the gradient in `x` of the sum of `value`, or zeros if no graph joins the two."""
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
    """Return the minimum from each of `start` [..., p], within `low` and `high`, which broadcast.

    Args:
        tolerance: An entry ends once its last and its predicted decrease are both under this.
        rounds: The most evaluations after the first.
        reach: The most by which any variable moves in a round.
        memory: How many steps the quasi-Newton model is built from.
        race: If given, the entries along the last batch dimension are starts of one problem. One is
            dropped when, at its pace, it will not beat their leader by this margin.
        sparse: Whether the objective is given only the entries that are still going. Otherwise it
            gets them all, in order.
    """
    shape = start.shape[:-1]
    p = start.shape[-1]
    settings = _Settings(
        low=low.expand_as(start).reshape(-1, p),
        high=high.expand_as(start).reshape(-1, p),
        tolerance=tolerance,
        reach=reach,
        race=race,
        starts=shape[-1] if shape else 1,
    )
    before_race = settings._replace(race=None)

    def round_for(used: int) -> Callable[[Evaluate, _State], _State]:
        return partial(_round, before_race if used + 1 < _HEAD_START else settings)

    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        state = _begin(settings, objective, start.detach().reshape(-1, p), memory)
        state, used = repeat(
            round_for, objective, state, rounds=rounds, sparse=sparse, look_every=3 if sparse else 6
        )
    return Minimum(state.x.view_as(start).clone(), state.value.view(shape).clone(), used)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _begin(settings: _Settings, objective: Objective, start: Tensor, memory: int) -> _State:
    """Evaluate the starts. The first step is the steepest descent, for half the reach."""
    x = start.clamp(settings.low, settings.high)
    value, gradient = objective(x, torch.arange(len(x), device=x.device))
    is_finite = ((value + gradient.sum(-1)).abs() < math.inf)[:, None]
    value = value[:, None].where(is_finite, math.inf)
    gradient = gradient.where(is_finite, 0)

    free = is_free(x, gradient, settings.low, settings.high)
    slope = gradient * free
    steepest = slope.abs().amax(-1, keepdim=True).clamp_min_(1e-150)
    scale = torch.div(0.5 * settings.reach, steepest)
    direction = (slope * scale).neg_()
    return _State(
        x=x,
        value=value,
        gradient=gradient,
        pairs=x.new_zeros(len(x), memory, 2 * x.shape[-1]),
        scale=scale,
        pace=torch.zeros_like(value),
        going=_dot(slope, direction).neg_() > settings.tolerance,
        free=free,
        direction=direction,
        step=torch.ones_like(value),
    )


def _round(settings: _Settings, evaluate: Evaluate, state: _State) -> _State:
    """Try each entry's step, plan the next, and stop the entries that cannot gain or cannot win."""
    state, decrease = _try_step(settings, evaluate, state)
    free = is_free(state.x, state.gradient, settings.low, settings.high)
    direction = _direction(state, free)
    longest = vector_norm(direction, math.inf, dim=-1, keepdim=True)
    step = state.step.minimum(torch.div(settings.reach, longest))
    predicted = _dot(state.gradient, direction).mul_(step).neg_()
    going = state.going & (predicted.maximum(decrease) > settings.tolerance)
    if settings.race is not None:
        values = state.value.view(-1, settings.starts)
        lag = (values - values.amin(-1, keepdim=True)).view(-1, 1)
        possible = _PATIENCE * predicted.maximum(state.pace)
        going &= (lag <= 0) | (lag + settings.race <= possible)
    return state._replace(going=going, free=free, direction=direction, step=step)


def _direction(state: _State, free: Tensor) -> Tensor:
    """−Hg on the free variables. In compact form, the two-loop recursion is two small solves."""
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


def _try_step(settings: _Settings, evaluate: Evaluate, state: _State) -> tuple[_State, Tensor]:
    """Evaluate one trial per entry, and move those that it suits. Their decrease comes second."""
    trial = state.x.addcmul(state.step, state.direction).clamp_(settings.low, settings.high)
    value, gradient = evaluate(trial)
    value = value.unsqueeze(-1)
    decrease = state.value - value

    # One product gives the three inner products of the move s, the change y and the gradient g.
    move = trial - state.x
    change = (gradient - state.gradient).mul_(state.free)
    vectors = torch.stack([move, change, state.gradient], 1)
    products = vectors.bmm(vectors.mT)
    slope = products[:, 0, 2:]  # s·g
    curvature = products[:, 0, 1:2]  # s·y
    change_squared = products[:, 1, 1:2]  # y·y

    is_finite = (decrease + curvature).abs_() < math.inf
    is_good = (decrease > _ARMIJO * slope.abs()) & is_finite & state.going
    achieved = decrease.where(is_good, constant(0, decrease))

    # A pair that curves the wrong way would spoil H, so it is not stored.
    scale = curvature / change_squared
    is_stored = is_good & (scale > 0)
    pairs = torch.cat([state.pairs[:, 1:], vectors[:, :2].flatten(1).unsqueeze(1)], 1)

    # After a good step comes a full or a longer one. After a bad one comes the minimum of the
    # parabola through both ends, kept between a tenth and a half of the step.
    is_still_steep = curvature < -_LEAST_FLATTENING * slope
    longer = (_GROWTH * state.step).where(is_still_steep, constant(1, decrease))
    twice_minimiser = (slope / (slope + decrease)).nan_to_num_(0.2).clamp_(0.2, 1)
    shorter = twice_minimiser.mul_(state.step).mul_(0.5)

    moved = state._replace(
        x=trial.where(is_good, state.x),
        value=value.where(is_good, state.value),
        gradient=gradient.where(is_good, state.gradient),
        pairs=pairs.where(is_stored.unsqueeze(-1), state.pairs),
        scale=scale.where(is_stored, state.scale),
        step=longer.where(is_good, shorter),
        pace=state.pace.lerp(achieved, 0.5),
    )
    return moved, achieved
