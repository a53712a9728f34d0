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
_MOST_MOVES, _CANDIDATES = 12, 512
_OLD_WEIGHT = 0.1  # in a distance, of all the inputs that have varied, beside one that has not


def first_moves(ledger: Ledger, allowed: SpaceDomain) -> Tensor:
    """Allowed points [m, d] that spread what the runs have not varied; most often none.

    No model knows the effect of such an input, and a strategy that refines may never look.
    """
    sampler, records, rules = ledger.sampler, ledger.records, allowed.rules
    if len(records.all) < _FEWEST_RUNS or rules.all_cheap or not sampler.strategy.needs_results:
        return records.points([])
    runs = rules.space.to_unit(upload(records.points(records.all), rules.device))[None]
    widths = sampler.widths[0]
    wanted = _wanted(rules.space, runs[0], widths)
    wanted = {column: axes for column, axes in wanted.items() if column not in rules.held}
    if not wanted:
        return records.points([])

    stream = sampler.stream.fork("moves").fork(len(records.all))
    new = torch.zeros_like(widths, dtype=torch.bool)
    new[[axis for axes in wanted.values() for axis in axes]] = True
    with computing():
        anywhere = allowed.sample(_CANDIDATES, stream)
        candidates = torch.cat([anywhere, _beside_best(anywhere, new, ledger, allowed)], 1)
        merit = torch.zeros_like(candidates[..., 0])
        merit[:, _CANDIDATES:] = _OLD_WEIGHT

        moved = ((candidates - runs[:, :1]).abs() > 2 * BARELY * widths) & new
        count = _count(wanted, moved[0].any(0).tolist(), rules.space, sampler.goal)
        if count == 0:  # the rules leave these inputs no room
            return records.points([])
        moving = moved[0].any(-1)
        weights = torch.where(new, 1 / widths, _OLD_WEIGHT / math.sqrt(len(widths)))
        scaled = candidates[:, moving] * weights
        gap = nearest_distance(scaled, runs * weights)
        picks, _ = pick_apart(scaled, merit[:, moving], gap, 1.0, count)
        points = fitted_into(allowed, (picks / weights).clamp(0, 1), runs, stream)
    return allowed.from_unit(points[0]).to(CPU)


def _wanted(space: Space, runs: Tensor, widths: Tensor) -> dict[int, list[int]]:
    """By the column of its input, the axes that the `runs` [n, a] should have moved by now."""
    unmoved = unmoved_axes(runs, widths).tolist()
    if not any(unmoved):
        return {}
    wanted = {}
    for column, entry in enumerate(space.inputs.values()):
        axes = [axis for axis, owner in enumerate(space.axes) if owner == column]
        held = [axis for axis in axes if unmoved[axis]]
        overdue = isinstance(entry, Choice) and runs[:, axes].sum() >= _RUNS_PER_OPTION * len(axes)
        if held and (held == axes or overdue):
            wanted[column] = held
    return wanted


def _count(wanted: dict[int, list[int]], movable: list[bool], space: Space, goal: Goal) -> int:
    """Two runs for each input and two more, or one for each new option if that is more.

    For an optimum only the new inputs count. Other goals need to know how they act on the others.
    """
    free = {column: axes for column, axes in wanted.items() if any(movable[a] for a in axes)}
    inputs = sum(len(axes) == space.axes.count(column) for column, axes in free.items())
    if inputs and not goal.senses:
        inputs = len(space.free)
    options = max((sum(movable[a] for a in axes) for axes in free.values()), default=0)
    return min(max(2 * inputs + 2 if inputs else 0, options), _MOST_MOVES)


def _beside_best(candidates: Tensor, new: Tensor, ledger: Ledger, allowed: SpaceDomain) -> Tensor:
    """The best run with the `new` [a] axes of each of the `candidates`, where that is allowed.

    There are none unless the goal is an optimum, for which runs far from the best are wasted.
    """
    goal, rules, observed = ledger.sampler.goal, allowed.rules, ledger.assessment.results.observed
    if len(goal.senses) != 1 or rules.scatter or not observed.feasible.any():
        return candidates[:, :0]
    loss = goal.loss(rules.target.of(observed.outputs)).where(observed.feasible, math.inf)
    best = take_rows(observed.x, loss.argmin(-1, keepdim=True))
    points = rules.snap(candidates.where(new, best))
    return points[:, rules.allows(points)[0]]
