"""The points that a study starts with."""

import numbers
from typing import TypeAlias

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.arrays import CPU, Values, require_finite
from gpsample.core.errors import InputError, warn
from gpsample.question.designs import DESIGNS, Design, LatinHypercube
from gpsample.question.goals import Goal, OptimumGoal
from gpsample.question.space import Space
from gpsample.search.domain import Domain
from gpsample.search.spacing import pick_apart
from gpsample_kernels.distances import exact_distances, nearest_distance, take_rows
from gpsample_kernels.streams import Stream

Initial: TypeAlias = "int | str | Design | Values | None"


def default_size(goal: Goal, dim: int, budget: int | None = None) -> int:
    """The number of points, which is at most a third of `budget`.

    It is 10d + 1 up to 51. For an optimum it is 4d + 2 up to 30.
    """
    size = min(10 * dim + 1, 51)
    if isinstance(goal, OptimumGoal):
        size = min(4 * dim + 2, 30)
    return size if budget is None else min(size, budget, max(budget // 3, 2))


def initial_points(initial: Initial, allowed: Domain, stream: Stream) -> Tensor:
    """The design [b, n, d] in the user's units, for the seeds of `stream` [b]."""
    space = allowed.rules.space
    if isinstance(initial, numbers.Number):
        size = options.whole(initial, "initial", least=0)
        initial = LatinHypercube(size) if size else []
    elif isinstance(initial, str):
        initial = options.build(initial, DESIGNS, "initial design")
    if isinstance(initial, Design):
        unit = initial.sample(len(space.free), stream.fork("initial"))
        unit = space.to_unit(space.from_shares(unit)) if space.discrete else unit
        return space.from_unit(_repaired(unit, allowed, stream.fork("repair")))
    points = _read_own(initial, space).to(stream.key.device)
    if broken := int((~allowed.rules.allows(space.to_unit(points))).sum()):
        warn(f"{broken} of the initial points break a cheap constraint; they are run as given.")
    return points.repeat(len(stream.key), 1, 1)


def _repaired(design: Tensor, allowed: Domain, stream: Stream) -> Tensor:
    """`design` [b, n, d] with the points that repeat or are forbidden moved to the widest gaps."""
    kept = allowed.rules.allows(design)
    if allowed.rules.space.discrete:
        kept &= ~exact_distances(design, design).eq(0).tril(-1).any(-1)
    if kept.all():
        return design
    candidates = allowed.sample(max(1000, 20 * design.shape[-2]), stream)
    gap = nearest_distance(candidates, design, kept)
    spares, _ = pick_apart(candidates, torch.zeros_like(gap), gap, 1.0, int((~kept).sum(-1).max()))
    return design.where(kept[..., None], take_rows(spares, ((~kept).cumsum(-1) - 1).clamp_min(0)))


def _read_own(initial: Values, space: Space) -> Tensor:
    points = space.read(initial, "initial", CPU).detach()
    if points.ndim != 2:
        raise InputError(f"initial must have shape [n, {space.dim}], not {list(points.shape)}.")
    require_finite(points, "initial")
    if not (within := space.contains(points)).all():
        row = int(within.byte().argmin())
        raise InputError(f"Row {row} of initial lies outside the bounds; move it or widen them.")
    return points
