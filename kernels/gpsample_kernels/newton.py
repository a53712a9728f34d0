"""Bounded Newton steps on many small problems at once, for objectives that know their curvature.

It takes half the rounds that L-BFGS-B does, even with a rough curvature such as Fisher scoring's.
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

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""As for L-BFGS-B, with a positive semi-definite curvature [e, p, p] as a third result."""

_PATIENCE = 8  # times its promise, by which a trailing entry must be able to catch up
_DAMPING, _SHARED_DAMPING = 0.6, 0.01
_SAME_BASIN = 4.0  # a squared distance from the leader, in standard errors


class _State(NamedTuple):
    """Every entry. Numbers are columns [e, 1], so that they broadcast."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor
    radius: Tensor
    going: Tensor
    step: Tensor  # [e, p], to try next


class _Rules(NamedTuple):
    """The arguments of `minimize`."""

    low: Tensor
    high: Tensor
    tolerance: Tensor
    reach: Tensor
    race: Tensor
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
    """Minimise from each of `start` [..., s, p]. The arguments are those of `lbfgsb.minimize`."""
    shape, p = start.shape[:-1], start.shape[-1]
    low, high = (end.expand_as(start).reshape(-1, p) for end in (low, high))
    least, longest, margin = constant((tolerance, reach, race), start)
    rules = _Rules(low, high, least, longest, margin, shape[-1])
    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        x = start.detach().reshape(-1, p).clamp(low, high)
        value, gradient, curvature = objective(x, torch.arange(len(x), device=x.device))
        value = value.nan_to_num(math.inf, math.inf)[:, None]
        known = x, value, gradient, curvature, torch.full_like(value, reach), value < math.inf
        state = _aimed(rules._replace(starts=1), _State(*known, x))
        state, used = repeat(lambda _: partial(_round, rules), objective, state, rounds, True, 2)
    return Minimum(state.x.view_as(start).clone(), state.value.view(shape).clone(), used)


def _round(rules: _Rules, evaluate: Callable[..., Any], state: _State) -> _State:
    """Try each entry's step, and then aim the next."""
    trial = (state.x + state.step).clamp_(rules.low, rules.high)
    value, gradient, curvature = evaluate(trial)
    move, good = trial - state.x, (value[:, None] < state.value) & state.going
    curvature = _stiffened(curvature, move, gradient - state.gradient)
    shorter = 0.3 * vector_norm(move, math.inf, -1, True)
    moved = state._replace(
        x=trial.where(good, state.x),
        value=value[:, None].where(good, state.value),
        gradient=gradient.where(good, state.gradient),
        curvature=curvature.where(good[..., None], state.curvature),
        radius=(2 * state.radius).minimum(rules.reach).where(good, shorter),
    )
    return _aimed(rules, moved)


def _aimed(rules: _Rules, state: _State) -> _State:
    """`state` with its next steps, and without the entries that cannot gain or cannot win."""
    x, value = state.x, state.value
    slope = state.gradient * ((x - state.gradient).clamp_(rules.low, rules.high) != x)
    step, promise = _step(slope, state.curvature, state.radius)
    going = state.going & (promise > rules.tolerance)
    if rules.starts > 1:
        values, points = value.view(-1, rules.starts, 1), x.view(-1, rules.starts, x.shape[-1])
        least, leader = values.min(1, keepdim=True)
        lag = (values - least).view_as(value)
        apart = (points - points.gather(1, leader.expand(-1, 1, x.shape[-1]))).view_as(x)
        # Along a ridge the promise is small, though the slope may hold for a long way.
        hope = vector_norm(slope, 1, -1, True).maximum(_PATIENCE * promise)
        pull = state.curvature.bmm(apart[..., None])[..., 0]
        distance = (apart * pull.addcmul_(apart, rules.low == rules.high, value=1e3)).sum(-1, True)
        going &= (lag <= 0) | ((lag + rules.race <= hope) & (distance > _SAME_BASIN))
    return state._replace(going=going, step=step.where(going, constant(0, step)))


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
    step = linalg.solve_positive(matrix, gradient).neg_()
    step *= (radius / vector_norm(step, math.inf, -1, True)).clamp_max_(1)
    return step, (step * gradient).sum(-1, keepdim=True).mul_(-0.5)


def _stiffened(curvature: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """`curvature`, raised along `move` if the gradient's `change` shows more: or steps zigzag."""
    missing = change[..., None].baddbmm(curvature, move[..., None], alpha=-1)
    along = move[:, None] @ missing
    lengths = vector_norm(missing, 2, 1, True) * vector_norm(move[..., None], 2, 1, True)
    return curvature.addcmul(missing / along, missing.mT).where(10 * along > lengths, curvature)
