"""The runs that first move an input which has been held, or take an option that no run has."""

import math

import torch
from torch import Tensor

from gpsample.core import CPU, computing
from gpsample.engine.data.spread import BARELY, unmoved_axes
from gpsample.engine.goal import Goal
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.space.domain import SpaceDomain
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.study.initial import fitted_into
from gpsample.study.ledger import Ledger
from gpsample_kernels import nearest_distance, take_rows
from gpsample_kernels.transfers import upload

_FEWEST_RUNS = 3  # before which an input may have kept its value by chance
_RUNS_PER_OPTION = 2  # likewise, before which an option may not have had its turn
_MOST_MOVES = 12
_CANDIDATES = 512
_OLD_WEIGHT = 0.1  # in a distance, of all the inputs that have varied, beside one that has not


def first_moves(ledger: Ledger, allowed: SpaceDomain) -> Tensor:
    """Return allowed points [m, d] that spread what the runs have not varied; most often none.

    No model knows the effect of such an input, and a strategy that refines may never look.
    """
    sampler = ledger.sampler
    records = ledger.records
    rules = allowed.rules
    if len(records.all) < _FEWEST_RUNS or rules.all_cheap or not sampler.strategy.needs_results:
        return records.points([])
    runs = rules.space.to_unit(upload(records.points(records.all), rules.device))[None]
    widths = sampler.widths[0]
    overdue = _overdue_axes(rules.space, runs[0], widths)
    overdue = {column: axes for column, axes in overdue.items() if column not in rules.held}
    if not overdue:
        return records.points([])

    stream = sampler.stream.fork("moves").fork(len(records.all))
    is_new = torch.zeros_like(widths, dtype=torch.bool)
    is_new[[axis for axes in overdue.values() for axis in axes]] = True
    with computing():
        anywhere = allowed.sample(_CANDIDATES, stream)
        candidates = torch.cat([anywhere, _beside_best(anywhere, is_new, ledger, allowed)], 1)
        merit = torch.zeros_like(candidates[..., 0])
        merit[:, _CANDIDATES:] = _OLD_WEIGHT  # those beside the best run are preferred

        moves_axis = ((candidates - runs[:, :1]).abs() > 2 * BARELY * widths) & is_new
        movable = moves_axis[0].any(0).tolist()
        count = _move_count(overdue, movable, space=rules.space, goal=sampler.goal)
        if count == 0:  # the rules leave these inputs no room
            return records.points([])

        moves_any = moves_axis[0].any(-1)
        weights = torch.where(is_new, 1 / widths, _OLD_WEIGHT / math.sqrt(len(widths)))
        scaled = candidates[:, moves_any] * weights
        gap = nearest_distance(scaled, runs * weights)
        picks, _ = pick_apart(scaled, merit[:, moves_any], gap, weight=1.0, count=count)
        points = fitted_into(allowed, (picks / weights).clamp(0, 1), taken=runs, stream=stream)
    return allowed.from_unit(points[0]).to(CPU)


def _overdue_axes(space: Space, runs: Tensor, widths: Tensor) -> dict[int, list[int]]:
    """By the column of its input, the axes that the `runs` [n, a] should have moved by now."""
    is_unmoved = unmoved_axes(runs, widths).tolist()
    if not any(is_unmoved):
        return {}
    overdue = {}
    for column, entry in enumerate(space.inputs.values()):
        axes = [axis for axis, owner in enumerate(space.axes) if owner == column]
        unmoved = [axis for axis in axes if is_unmoved[axis]]
        options_had_turns = isinstance(entry, Choice) and runs[
            :, axes
        ].sum() >= _RUNS_PER_OPTION * len(axes)
        if unmoved and (unmoved == axes or options_had_turns):
            overdue[column] = unmoved
    return overdue


def _move_count(
    overdue: dict[int, list[int]], movable: list[bool], space: Space, goal: Goal
) -> int:
    """Two runs for each input and two more, or one for each new option if that is more.

    For an optimum only the new inputs count. Other goals need to know how they act on the others.
    """
    inputs = 0
    options = 0
    for column, axes in overdue.items():
        movable_axes = sum(movable[axis] for axis in axes)
        options = max(options, movable_axes)
        if movable_axes and len(axes) == space.axes.count(column):
            inputs += 1
    if inputs and not goal.senses:
        inputs = len(space.free)
    for_inputs = 2 * inputs + 2 if inputs else 0
    return min(max(for_inputs, options), _MOST_MOVES)


def _beside_best(
    candidates: Tensor, is_new: Tensor, ledger: Ledger, allowed: SpaceDomain
) -> Tensor:
    """The best run with each candidate's values on the axes `is_new` [a], where that is allowed.

    There are none unless the goal is an optimum, for which runs far from the best are wasted.
    """
    goal = ledger.sampler.goal
    rules = allowed.rules
    observed = ledger.assessment.results.observed
    if len(goal.senses) != 1 or rules.scatter or not observed.feasible.any():
        return candidates[:, :0]
    loss = goal.loss(rules.target.of(observed.outputs)).where(observed.feasible, math.inf)
    best = take_rows(observed.x, loss.argmin(-1, keepdim=True))
    points = rules.snap(candidates.where(is_new, best))
    return points[:, rules.allows(points)[0]]
