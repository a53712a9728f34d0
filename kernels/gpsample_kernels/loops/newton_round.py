"""One bounded Newton step within a trust radius, for one start. `newton` describes the method.

This is scalar code that allocates nothing, so the CPU and CUDA run the same source.
"""

import math
from typing import NamedTuple

from gpsample_kernels.loops.vectors import clamp, dot, is_free
from gpsample_kernels.native.arrays import Flags, IntegerRows, Integers, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, routine

_DAMPING = 0.6  # times a variable's gradient over the radius
_SHARED_DAMPING = 0.01  # the share of the largest gradient that damps every variable
_SHRINK = 0.3  # the radius after a bad step, as a share of that step
_LEAST_COSINE = 0.1  # between a move and the curvature that it shows to be missing
_PATIENCE = 8  # times its predicted decrease, by which a trailing entry must be able to catch up
_SAME_BASIN = 4.0  # a squared distance from the leader, in standard errors
_FIXED_CURVATURE = 1e3  # so that entries which differ in a fixed variable are in different basins


class NewtonSearches(NamedTuple):
    """The state of e starts in p variables. The first four fields are `newton.minimize`'s."""

    tolerance: float
    reach: float
    race: float
    rivals: int  # how many starts in a row race each other
    low: Rows  # [e, p]
    high: Rows
    trial: Rows  # the point to evaluate next
    going: Flags
    x: Rows
    value: Vector
    gradient: Rows
    curvature: Stack  # [e, p, p]
    radius: Vector  # the most by which any variable may move
    promise: Vector  # the most that the entry may yet gain
    # Room to work in.
    moving: IntegerRows  # the variables that have a gradient, and that no bound holds
    step: Rows
    missing: Rows
    factor: Stack


@loop
def advance(
    item: int,
    state: NewtonSearches,
    entries: Integers,
    first: bool,
    values: Vector,
    gradients: Rows,
    curvatures: Stack,
) -> None:
    """Take the value and derivatives at the trial of one of the `entries`, and plan its next."""
    e = entries[item]
    if not (first or state.going[e]):
        return
    value = values[item]
    size = state.x.shape[1]
    if first or value < state.value[e]:
        for i in range(size):
            for j in range(size):
                state.curvature[e, i, j] = curvatures[item, i, j]
        if not first:
            _stiffen(state, e, gradients[item])
        for i in range(size):
            state.x[e, i] = state.trial[e, i]
            state.gradient[e, i] = gradients[item, i]
        state.value[e] = value if value < math.inf else math.inf
        state.radius[e] = state.reach if first else min(2 * state.radius[e], state.reach)
    else:
        longest = 0.0
        for i in range(size):
            longest = max(longest, abs(state.trial[e, i] - state.x[e, i]))
        state.radius[e] = _SHRINK * longest
    state.going[e] = state.value[e] < math.inf and _plan(state, e) > state.tolerance


@loop
def race(item: int, state: NewtonSearches, entries: Integers) -> None:
    """Stop one of the `entries`, unless it leads or may yet beat the leader in another basin."""
    e = entries[item]
    first = e - e % state.rivals
    leader = first
    for rival in range(first, first + state.rivals):
        if state.value[rival] < state.value[leader]:
            leader = rival
    lag = state.value[e] - state.value[leader]
    if not (state.going[e] and lag > 0):
        return

    offset = state.step[e]
    for i in range(len(offset)):
        offset[i] = state.x[e, i] - state.x[leader, i]
    distance = 0.0
    for i in range(len(offset)):
        distance += offset[i] * dot(state.curvature[e, i], offset)
        if state.low[e, i] == state.high[e, i]:
            distance += _FIXED_CURVATURE * offset[i] * offset[i]
    state.going[e] = lag + state.race <= state.promise[e] and distance > _SAME_BASIN


@routine
def _stiffen(state: NewtonSearches, e: int, gradient: Vector) -> None:
    """Raise the curvature along the last move if the new `gradient` shows more, lest steps zigzag.

    This is the symmetric rank-one update.
    """
    move = state.step[e]
    missing = state.missing[e]
    size = len(move)
    for i in range(size):
        move[i] = state.trial[e, i] - state.x[e, i]
    for i in range(size):
        missing[i] = gradient[i] - state.gradient[e, i] - dot(state.curvature[e, i], move)
    along = dot(move, missing)
    if along > _LEAST_COSINE * math.sqrt(dot(move, move) * dot(missing, missing)):
        for i in range(size):
            for j in range(size):
                state.curvature[e, i, j] += missing[i] / along * missing[j]


@routine
def _plan(state: NewtonSearches, e: int) -> float:
    """Write the next trial, and return the decrease that it predicts."""
    x = state.x[e]
    gradient = state.gradient[e]
    moving = state.moving[e]
    count = 0
    steepest = 0.0
    total_slope = 0.0
    for k in range(len(x)):
        state.trial[e, k] = x[k]
        if is_free(x[k], gradient[k], state.low[e, k], state.high[e, k]):
            moving[count] = k
            count += 1
            steepest = max(steepest, abs(gradient[k]))
            total_slope += abs(gradient[k])

    _solve_damped(state, e, count, _SHARED_DAMPING * steepest)
    step = state.step[e]
    longest = 1e-150  # which can still be divided by
    for i in range(count):
        longest = max(longest, abs(step[i]))
    share = min(1.0, state.radius[e] / longest)
    predicted = 0.0
    for i in range(count):
        k = moving[i]
        predicted += 0.5 * share * step[i] * gradient[k]
        state.trial[e, k] = clamp(x[k] - share * step[i], state.low[e, k], state.high[e, k])
    # Along a ridge the predicted decrease is small, though the slope may hold for a long way.
    state.promise[e] = max(total_slope, _PATIENCE * predicted)
    return predicted


@routine
def _solve_damped(state: NewtonSearches, e: int, count: int, least_slope: float) -> None:
    """Write (H + diag λ)⁻¹g, for the first `count` of the moving variables, by Cholesky's method.

    Each variable is damped by its gradient, so that none moves much beyond the radius, and by the
    `least_slope`, so that one on a plateau cannot take the whole step.
    """
    moving = state.moving[e]
    factor = state.factor[e]
    step = state.step[e]
    for i in range(count):
        slope = state.gradient[e, moving[i]]
        damping = _DAMPING * (abs(slope) + least_slope) / state.radius[e]
        for j in range(i + 1):
            rest = state.curvature[e, moving[i], moving[j]]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
                slope -= factor[i, j] * step[j]
            else:  # a negative rest is rounding error, or a curvature that points uphill
                factor[i, i] = math.sqrt(abs(rest) + damping)
        step[i] = slope / factor[i, i]
    for i in range(count - 1, -1, -1):
        step[i] /= factor[i, i]
        for j in range(i):
            step[j] -= factor[i, j] * step[i]
