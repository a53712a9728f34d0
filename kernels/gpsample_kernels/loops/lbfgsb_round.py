"""One round of bounded limited-memory BFGS, for one start. `lbfgsb` describes the method.

This is scalar code that allocates nothing, so the CPU and CUDA run the same source.
"""

import math
from typing import NamedTuple

from gpsample_kernels.loops.vectors import add_multiple, clamp, dot, is_free
from gpsample_kernels.native.arrays import Flags, Integers, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, reduction, routine

_ARMIJO = 1e-4  # the share of the decrease that its slope predicts, which a step must achieve
_LEAST_FLATTENING = 0.2  # the share of its slope that a step must lose, or the next is longer
_GROWTH = 3  # by this factor
_TINY = 1e-150  # a length that can still be divided by
_PATIENCE = 10  # rounds in which a trailing entry must be able to catch up, at its present pace


class Descents(NamedTuple):
    """The state of e starts in p variables. The fields up to `metric` are `lbfgsb.minimize`'s."""

    tolerance: float
    reach: float
    first_gain: float
    race: float
    rivals: int  # how many starts in a row race each other
    low: Rows  # [e, p]
    high: Rows
    metric: Rows
    trial: Rows  # the point to evaluate next
    going: Flags
    x: Rows
    value: Vector
    gradient: Rows
    free: Rows  # 0 for a variable that a bound holds, and otherwise 1
    direction: Rows
    step: Vector  # the multiple of the direction that the trial is
    promise: Vector  # the decrease that the step predicts
    pace: Vector  # a running mean of the decrease in a round
    scale: Vector  # times the metric, the inverse curvature in directions that no pair covers
    # The latest pairs of a move s and a change y in the gradient, in a ring with one spare slot.
    stored: Integers  # how many there have been
    moves: Stack  # [e, memory + 1, p]
    changes: Stack
    curvatures: Rows  # s·y [e, memory + 1]
    shares: Rows  # what the first loop of the recursion leaves for the second


@loop
def advance(
    item: int, state: Descents, entries: Integers, first: bool, values: Vector, gradients: Rows
) -> None:
    """Take the value and the gradient at the trial of one of the `entries`, and plan its next."""
    e = entries[item]
    value = values[item]
    gradient = gradients[item]
    if first:
        decrease = _begin(state, e, value, gradient)
    elif state.going[e]:
        decrease = _try_step(state, e, value, gradient)
    else:
        return

    x = state.x[e]
    direction = state.direction[e]
    _find_direction(state, e)
    longest = _TINY
    for k in range(len(x)):
        longest = max(longest, abs(direction[k]))
    step = min(state.step[e], state.reach / longest)
    state.step[e] = step
    state.promise[e] = -step * dot(state.gradient[e], direction)
    state.going[e] = abs(state.promise[e]) < math.inf and (
        max(state.promise[e], decrease) > state.tolerance
    )
    if state.going[e]:
        for k in range(len(x)):
            state.trial[e, k] = clamp(x[k] + step * direction[k], state.low[e, k], state.high[e, k])


@loop
def race(item: int, state: Descents, entries: Integers) -> None:
    """Stop one of the `entries` if, at its pace, it will not beat its best rival by the margin."""
    e = entries[item]
    first = e - e % state.rivals
    lag = 0.0
    for rival in range(first, first + state.rivals):
        lag = max(lag, state.value[e] - state.value[rival])
    if lag > 0 and lag + state.race > _PATIENCE * max(state.promise[e], state.pace[e]):
        state.going[e] = False


@routine
def _begin(state: Descents, e: int, value: float, gradient: Vector) -> float:
    """Stand at the start, whose first step is the steepest descent for at most half the reach."""
    is_finite = abs(value) < math.inf
    for k in range(len(gradient)):
        is_finite &= abs(gradient[k]) < math.inf
    if not is_finite:
        value = math.inf
        gradient = state.gradient[e]
        for k in range(len(gradient)):
            gradient[k] = 0.0
    _move(state, e, value, gradient)

    longest = _TINY
    gain = 1e-300  # that the slope predicts for a scale of 1
    for k in range(len(gradient)):
        move = gradient[k] * state.free[e, k] * state.metric[e, k]
        longest = max(longest, abs(move))
        gain += move * gradient[k]
    state.scale[e] = min(0.5 * state.reach / longest, state.first_gain / gain)
    state.step[e] = 1.0
    state.pace[e] = 0.0
    state.stored[e] = 0
    return 0.0


@routine
def _try_step(state: Descents, e: int, value: float, gradient: Vector) -> float:
    """Move to the trial if it is good, set the next step's length, and return the decrease."""
    slot = state.stored[e] % state.moves.shape[1]
    move = state.moves[e, slot]
    change = state.changes[e, slot]
    for k in range(len(move)):
        move[k] = state.trial[e, k] - state.x[e, k]
        change[k] = (gradient[k] - state.gradient[e, k]) * state.free[e, k]
    slope = dot(move, state.gradient[e])
    curvature = dot(move, change)
    decrease = state.value[e] - value

    if decrease > _ARMIJO * abs(slope) and abs(decrease + curvature) < math.inf:
        _move(state, e, value, gradient)
        scale = curvature / _squared_length(change, state.metric[e])
        if scale > 0:  # a pair that curves the wrong way would spoil the model
            state.scale[e] = scale
            state.curvatures[e, slot] = curvature
            state.stored[e] += 1
        is_still_steep = curvature < -_LEAST_FLATTENING * slope
        state.step[e] = _GROWTH * state.step[e] if is_still_steep else 1.0
    else:  # go to the minimum of the parabola through both ends, from a tenth to half of the way
        minimiser = 0.5 * slope / (slope + decrease)
        state.step[e] *= min(minimiser, 0.5) if minimiser > 0.1 else 0.1
        decrease = 0.0
    state.pace[e] += 0.5 * (decrease - state.pace[e])
    return decrease


@routine
def _move(state: Descents, e: int, value: float, gradient: Vector) -> None:
    """Stand at the trial, which has this `value` and `gradient`."""
    state.value[e] = value
    for k in range(len(gradient)):
        x = state.trial[e, k]
        state.x[e, k] = x
        state.gradient[e, k] = gradient[k]
        state.free[e, k] = is_free(x, gradient[k], state.low[e, k], state.high[e, k])


@routine
def _find_direction(state: Descents, e: int) -> None:
    """Write −Hg on the free variables, by the two-loop recursion (Nocedal 1980)."""
    direction = state.direction[e]
    slots = state.moves.shape[1]
    newest = state.stored[e] - 1
    oldest = max(0, newest + 2 - slots)
    for k in range(len(direction)):
        direction[k] = -state.gradient[e, k] * state.free[e, k]
    for pair in range(newest, oldest - 1, -1):
        slot = pair % slots
        share = dot(state.moves[e, slot], direction) / state.curvatures[e, slot]
        state.shares[e, slot] = share
        add_multiple(direction, -share, state.changes[e, slot])
    for k in range(len(direction)):
        direction[k] *= state.scale[e] * state.metric[e, k]
    for pair in range(oldest, newest + 1):
        slot = pair % slots
        share = dot(state.changes[e, slot], direction) / state.curvatures[e, slot]
        add_multiple(direction, state.shares[e, slot] - share, state.moves[e, slot])
    for k in range(len(direction)):
        direction[k] *= state.free[e, k]


@reduction
def _squared_length(vector: Vector, metric: Vector) -> float:
    result = 0.0
    for k in range(len(vector)):
        result += vector[k] * vector[k] * metric[k]
    return result
