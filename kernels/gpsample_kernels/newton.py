"""Bounded Newton steps on many small problems at once, for objectives that know their curvature.

A trust radius sets the damping. This takes half the rounds that L-BFGS-B does, even with a rough
curvature such as Fisher scoring's.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from gpsample_kernels import damped_newton
from gpsample_kernels.rounds import Evaluate, Minimum, is_free, repeat
from gpsample_kernels.transfers import constant

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""As for L-BFGS-B, with a positive semi-definite curvature [e, p, p] as a third result."""

_DAMPING = 0.6  # times a variable's gradient over the radius
_SHARED_DAMPING = 0.01  # the share of the largest gradient that damps every variable
_SHRINK = 0.3  # the radius after a bad step, as a share of that step
_PATIENCE = 8  # times its predicted decrease, by which a trailing entry must be able to catch up
_SAME_BASIN = 4.0  # a squared distance from the leader, in standard errors
_FIXED_CURVATURE = 1e3  # so that entries which differ in a fixed variable are in different basins


class _State(NamedTuple):
    """Every entry. Numbers are columns [e, 1], so that they broadcast."""

    x: Tensor  # [e, p]
    value: Tensor
    gradient: Tensor  # [e, p]
    curvature: Tensor  # [e, p, p]
    radius: Tensor  # the most by which any variable may move
    going: Tensor
    step: Tensor  # [e, p], to try next


class _Settings(NamedTuple):
    """The arguments of `minimize`, and how many `starts` in a row race each other."""

    low: Tensor
    high: Tensor
    tolerance: float
    reach: float
    race: float
    starts: int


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
    """Return the minimum from each of `start` [..., s, p], as `lbfgsb.minimize` does."""
    shape = start.shape[:-1]
    p = start.shape[-1]
    settings = _Settings(
        low=low.expand_as(start).reshape(-1, p),
        high=high.expand_as(start).reshape(-1, p),
        tolerance=tolerance,
        reach=reach,
        race=race,
        starts=shape[-1],
    )
    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        state = _begin(settings, objective, start.detach().reshape(-1, p))
        state, used = repeat(
            lambda _: partial(_round, settings),
            objective,
            state,
            rounds=rounds,
            sparse=True,
            look_every=2,
        )
    return Minimum(state.x.view_as(start).clone(), state.value.view(shape).clone(), used)


def _begin(settings: _Settings, objective: Objective, start: Tensor) -> _State:
    """Evaluate the starts, and plan their first steps. No entry is dropped from the race yet."""
    x = start.clamp(settings.low, settings.high)
    value, gradient, curvature = objective(x, torch.arange(len(x), device=x.device))
    value = value.nan_to_num(math.inf, math.inf)[:, None]
    state = _State(
        x=x,
        value=value,
        gradient=gradient,
        curvature=curvature,
        radius=torch.full_like(value, settings.reach),
        going=value < math.inf,
        step=x,  # a placeholder of the right shape
    )
    return _with_next_step(settings._replace(starts=1), state)


def _round(settings: _Settings, evaluate: Evaluate, state: _State) -> _State:
    """Try each entry's step, adapt its radius, and plan the next step."""
    trial = (state.x + state.step).clamp_(settings.low, settings.high)
    value, gradient, curvature = evaluate(trial)
    value = value[:, None]
    move = trial - state.x
    is_better = (value < state.value) & state.going
    curvature = _stiffened(curvature, move, change=gradient - state.gradient)
    longer = (2 * state.radius).clamp_max_(settings.reach)
    shorter = _SHRINK * vector_norm(move, math.inf, dim=-1, keepdim=True)
    moved = state._replace(
        x=trial.where(is_better, state.x),
        value=value.where(is_better, state.value),
        gradient=gradient.where(is_better, state.gradient),
        curvature=curvature.where(is_better[..., None], state.curvature),
        radius=longer.where(is_better, shorter),
    )
    return _with_next_step(settings, moved)


def _with_next_step(settings: _Settings, state: _State) -> _State:
    """`state` with its next steps, and without the entries that cannot gain or cannot win."""
    slope = state.gradient * is_free(state.x, state.gradient, settings.low, settings.high)
    step = _step(slope, state.curvature, state.radius)
    predicted = (step * slope).sum(-1, keepdim=True).mul_(-0.5)  # the decrease
    going = state.going & (predicted > settings.tolerance)
    if settings.starts > 1:
        going &= _stays_in_race(settings, state, slope, predicted)
    return state._replace(going=going, step=step.where(going, constant(0, step)))


def _step(gradient: Tensor, curvature: Tensor, radius: Tensor) -> Tensor:
    """The step [e, p] of the variables that have a gradient.

    Each variable is damped by its gradient, so that none moves much beyond the `radius`, and a
    little by the largest gradient, so that one on a plateau cannot take the whole step.
    """
    free = gradient != 0
    size = gradient.abs()
    size.add_(size.amax(-1, keepdim=True), alpha=_SHARED_DAMPING)
    damping = torch.addcdiv(constant(0, size), size, radius, value=_DAMPING)
    damping = damping.where(free, constant(1, size))
    step = damped_newton.descent(damped_newton.restricted(curvature, free), gradient, damping)
    longest = vector_norm(step, math.inf, dim=-1, keepdim=True)
    return step.neg_().mul_((radius / longest).clamp_max_(1))


def _stays_in_race(settings: _Settings, state: _State, slope: Tensor, predicted: Tensor) -> Tensor:
    """Whether [e, 1] an entry leads its race, or may yet beat the leader in another basin."""
    p = state.x.shape[-1]
    values = state.value.view(-1, settings.starts, 1)
    points = state.x.view(-1, settings.starts, p)
    least, leader = values.min(1, keepdim=True)
    lag = (values - least).view_as(state.value)

    # Along a ridge the predicted decrease is small, though the slope may hold for a long way.
    possible = vector_norm(slope, 1, dim=-1, keepdim=True).maximum(_PATIENCE * predicted)

    offset = (points - points.gather(1, leader.expand(-1, 1, p))).view_as(state.x)
    weighted = state.curvature.bmm(offset[..., None])[..., 0]
    weighted.addcmul_(offset, settings.low == settings.high, value=_FIXED_CURVATURE)
    distance = (offset * weighted).sum(-1, keepdim=True)
    return (lag <= 0) | ((lag + settings.race <= possible) & (distance > _SAME_BASIN))


def _stiffened(curvature: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """`curvature`, raised along `move` if the gradient's `change` shows more, lest steps zigzag.

    This is the symmetric rank-one update, taken only where the part of the change that the
    curvature misses has a cosine above 0.1 with the move.
    """
    move = move[..., None]
    missing = change[..., None].baddbmm(curvature, move, alpha=-1)
    along = move.mT @ missing
    lengths = vector_norm(missing, dim=1, keepdim=True) * vector_norm(move, dim=1, keepdim=True)
    return curvature.addcmul(missing / along, missing.mT).where(10 * along > lengths, curvature)
