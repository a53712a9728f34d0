"""The points that a study starts with."""

import math
import numbers
from typing import TypeAlias

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, options, require_finite, warn
from gpsample.engine.data.designs import DESIGNS, Design, LatinHypercube
from gpsample.engine.goal import Goal
from gpsample.engine.optimize.domain import SAME
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.fidelity import FEWEST_LAST, ROUNDING, fewest_cheap
from gpsample.space.domain import SpaceDomain
from gpsample.space.inputs import Choice
from gpsample.space.scattered_inputs import USUAL
from gpsample.space.space import Space
from gpsample_kernels import Stream, map_rows
from gpsample_kernels.distances import exact_distances, is_repeat, nearest_distance, take_rows

Initial: TypeAlias = "int | str | Design | Values | None"

# Until a cheap level is known to be of use, its design gets only this share of what a design at
# the last level would cost. Its size stays between these multiples of that design's.
_RISKED = 0.1
_LEAST_GROWTH = 0.75
_MOST_GROWTH = 3
_UNIFORM_POINTS = 1024  # that stand for a uniform spread over a domain
_ROWS_AT_ONCE = 256  # whose distances to those are held in memory
_NEVER_AGAIN = -1e9  # a distance that keeps a point from being picked twice


def default_size(
    goal: Goal, space: Space, budget: int | None = None, gradients: bool = False
) -> int:
    """Return the number of initial points, which cost at most a third of `budget`.

    It is the goal's own, or with gradients half that. With a fidelity it is the first level's.
    """
    dim = len(space.free)
    size = goal.design_size(dim)
    if gradients:
        size = (size + 1) // 2
    if budget is not None:
        size = min(size, budget, max(budget // 3, 2))
    if space.fidelity is None:
        return size

    growth = min(max(_RISKED / space.costs[0], _LEAST_GROWTH), _MOST_GROWTH)
    size = max(round(size * growth), fewest_cheap(dim))
    while size > 1 and budget is not None and _nested_cost(size, space) > budget / 2:
        size -= 1
    return size


def default_design(
    goal: Goal, space: Space, budget: int | None = None, gradients: bool = False, batch: int = 1
) -> Initial:
    """Return the goal's own design for runs in such a `batch`: most often the `default_size`."""
    size = default_size(goal, space, budget=budget, gradients=gradients)
    return goal.design(size, len(space.free), budget, batch)


def least_size(goal: Goal, space: Space) -> int:
    """Return how many results can stand in for a design: as many as a linear model has terms."""
    choices = sum(isinstance(entry, Choice) and entry.width > 0 for entry in space.inputs.values())
    return min(len(space.axes) - choices + 1, default_size(goal, space))


def initial_points(initial: Initial, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """Return the design [b, n, d] in the user's units, for the seeds of `stream` [b]."""
    space = allowed.rules.given
    is_size = isinstance(initial, numbers.Number)
    if is_size:
        size = options.whole(initial, "initial", least=0)
        initial = LatinHypercube(size) if size else []
    elif isinstance(initial, str):
        if options.name_in(initial) == "away":
            raise InputError("The design away needs a known optimum, so only compare takes it.")
        initial = options.build(initial, DESIGNS, "initial design")
    if isinstance(initial, Design):
        unit = _drawn(initial, allowed, stream, mix_radii=is_size)
        return allowed.from_unit(unit) if space.fidelity is None else _nested(unit, allowed)

    points = _read_points(initial, space).to(stream.device)
    broken = int((~allowed.rules.obeyed(points)).sum())
    if broken:
        warn(f"{broken} of the initial points break a cheap constraint; they are run as given.")
    return points.repeat(len(stream.key), 1, 1)


def check_cost(design: Tensor, space: Space, budget: int) -> None:
    """Refuse a `design` [n, d] that costs more than the `budget`."""
    cost = space.cost_of(design).sum().item()
    if cost > budget + ROUNDING:
        size = f"costs {cost:g}" if space.levels else f"has {len(design)} points"
        raise InputError(
            f"The initial design {size}, more than the budget of {budget}, which counts them too; "
            "raise budget or lower initial."
        )


def fitted_into(allowed: SpaceDomain, design: Tensor, taken: Tensor, stream: Stream) -> Tensor:
    """Return `design` [b, n, d] of the cube as points of the domain; fewer, if that runs out."""
    if not allowed.is_listed:
        design = _repaired(allowed.rules.snap(design), allowed, stream.fork("repair"))
    if allowed.size == math.inf:
        return design
    return allowed.without_repeats(design, taken, stream)


def _drawn(design: Design, allowed: SpaceDomain, stream: Stream, mix_radii: bool) -> Tensor:
    """The allowed points [b, n, d] of the cube that a `design` over the free inputs gives."""
    rules = allowed.rules
    unit = design.sample(len(rules.given.free), stream.fork("initial"))
    if mix_radii:
        unit = _at_mixed_radii(unit, rules.given)
    if rules.mixes:
        unit = _support_points(allowed, unit.shape[-2], stream.fork("initial"))
    elif rules.space.snaps or rules.scatter or rules.space is not rules.given:
        unit = rules.space.to_unit(rules.given.from_shares(unit))
    return fitted_into(allowed, unit, taken=unit[:, :0], stream=stream)


def _at_mixed_radii(shares: Tensor, space: Space) -> Tensor:
    """A design's `shares` [b, n, d], drawn in so that it reaches the typical scatter too.

    In many inputs that only scatter, all the points of a hypercube lie √3 times as far from the
    median as nearly all the probability does. The nearest is moved in to that typical distance,
    the farthest stays, and the others are spread between. In a few inputs little or nothing moves.
    """
    columns = [
        space.free.index(column)
        for column, entry in space.scattered.items()
        if entry.nominal.low == entry.nominal.high
    ]
    if not columns:
        return shares
    offsets = shares[..., columns] - 0.5
    radius = 2 * USUAL * offsets.square().mean(-1, keepdim=True).sqrt()  # typically 1
    gap = (radius.amin(-2, keepdim=True) - 1).clamp_min(0)
    order = radius.argsort(dim=-2, stable=True)
    rank = order.argsort(dim=-2, stable=True).to(radius) / max(shares.shape[-2] - 1, 1)
    shares = shares.clone()
    shares[..., columns] -= offsets * gap * (1 - rank) / radius.clamp_min(1)
    return shares


def _nested_sizes(first: int, space: Space) -> list[int]:
    """How many points each level of fidelity starts with, if the `first` has so many."""
    steps = len(space.costs) - 1
    if first == 1:
        return [0] * steps + [1]
    last = min(FEWEST_LAST, (first + 1) // 2)
    ratio = first / max(last, 1)
    exponents = [(1 - level / steps) ** 2 for level in range(steps + 1)]
    return [round(last * ratio**exponent) for exponent in exponents]


def _nested_cost(first: int, space: Space) -> float:
    sizes = _nested_sizes(first, space)
    return sum(size * cost for size, cost in zip(sizes, space.costs, strict=True))


def _nested(design: Tensor, allowed: SpaceDomain) -> Tensor:
    """`design` [b, n, d] at the first level, and ever fewer of its points at the others."""
    space = allowed.rules.given
    first_size, *later_sizes = _nested_sizes(design.shape[-2], space)
    central = (design - 0.5).norm(dim=-1).argmin(-1, keepdim=True)
    picks = take_rows(design, central)
    while picks.shape[-2] < max(later_sizes):
        farthest = nearest_distance(design, picks).argmax(-1, keepdim=True)
        picks = torch.cat([picks, take_rows(design, farthest)], -2)
    by_level = [design[:, :first_size]] + [picks[:, :size] for size in later_sizes]
    points = [space.at_level(allowed.from_unit(x), level) for level, x in enumerate(by_level)]
    return torch.cat(points, -2)


def _support_points(allowed: SpaceDomain, count: int, stream: Stream) -> Tensor:
    """`count` points [b, count, d] that stand for the whole of a domain that is not a box.

    Each is the random point that most lowers their energy distance from a uniform spread (Mak and
    Joseph 2018). Keeping the points as far apart as possible would put them all on the faces.
    """
    x = allowed.sample(max(_UNIFORM_POINTS, 4 * count), stream)
    uniform = x[:, :_UNIFORM_POINTS]
    (attraction,) = map_rows(lambda rows: (torch.cdist(rows, uniform).mean(-1),), x, _ROWS_AT_ONCE)
    repulsion = torch.zeros_like(attraction)
    row = torch.zeros_like(stream.key)[:, None]
    picks = []
    for _ in range(count):
        picks.append(take_rows(x, row))
        distance = exact_distances(picks[-1], x)[:, 0]
        repulsion += distance.where(distance > SAME, _NEVER_AGAIN)
        row = (attraction - repulsion / (len(picks) + 1)).argmin(-1, keepdim=True)
    return torch.cat(picks, -2)


def _repaired(design: Tensor, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """`design` [b, n, d] with the points that repeat or are forbidden moved to the widest gaps."""
    stays = allowed.rules.allows(design)
    if allowed.rules.space.snaps:
        stays &= ~is_repeat(design)
    if stays.all():
        return design
    moves = ~stays
    candidates = allowed.sample(max(1000, 20 * design.shape[-2]), stream)
    gap = nearest_distance(candidates, design, stays)
    count = int(moves.sum(-1).max())
    spares, _ = pick_apart(candidates, torch.zeros_like(gap), gap, weight=1.0, count=count)
    spare_rows = (moves.cumsum(-1) - 1).clamp_min(0)
    return design.where(stays[..., None], take_rows(spares, spare_rows))


def _read_points(initial: Values, space: Space) -> Tensor:
    """The initial points [n, d] that the user has listed, checked."""
    points = space.read(initial, "initial", CPU).detach()
    if points.ndim != 2:
        raise InputError(f"initial must have shape [n, {space.dim}], not {list(points.shape)}.")
    require_finite(points, "initial")
    within = space.contains(points)
    if not within.all():
        row = int(within.byte().argmin())
        raise InputError(f"Row {row} of initial lies outside the bounds; move it or widen them.")
    return points
