"""Pairing told points with pending ones, in memory that grows only in proportion to them."""

from collections import defaultdict, deque
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.space.inputs import Choice, Input, Levels
from gpsample.space.space import Space

# A told point answers a pending one within this share of each range, so that it may be rounded.
_SAME_POINT = 1e-3
_NEIGHBOURS = 8  # that each point is offered in a round
_LOGARITHMIC_ABOVE = 1e12  # asinh of a value times this is its logarithm, unless it is nearly 0


def matching_rows(told: Tensor, pending: Tensor, space: Space) -> list[int | None]:
    """Return for each of `told` [m, d] its own row of `pending` [p, d], if one is that point."""
    return pairs(_in_tolerances(told, space).numpy(), _in_tolerances(pending, space).numpy())


def rounding_tolerance(x: Tensor, space: Space) -> Tensor:
    """Return how far [n, d] each of `x` [n, d] may be off from having been rounded."""
    entries = space.inputs.values()
    widths = [0 if isinstance(entry, Choice) else entry.width or 1 for entry in entries]
    is_relative = x.new_tensor([entry.log or not entry.width for entry in entries]).bool()
    return _SAME_POINT * x.new_tensor(widths) * x.abs().where(is_relative, 1)


def pairs(told: NDArray[Any], pending: NDArray[Any]) -> list[int | None]:
    """Return for each of `told` [m, d] its own row of `pending` [p, d] within 1 in every column.

    Equal rows are paired first and in order, and then the others from the closest. A row that is
    left over gets None.
    """
    matches = _equal_rows(told, pending)
    open_rows = [row for row, match in enumerate(matches) if match is None]
    free_rows = sorted(set(range(len(pending))).difference(matches))
    while open_rows and free_rows:
        from scipy.spatial import cKDTree  # slow to import, and seldom needed

        tree: Any = cKDTree(pending[free_rows])
        distances, neighbours = tree.query(
            told[open_rows], _NEIGHBOURS, p=np.inf, distance_upper_bound=1
        )
        is_near = np.isfinite(distances)
        seekers, ranks = is_near.nonzero()
        claimed = set()
        for offer in np.argsort(distances[is_near], kind="stable").tolist():
            row = open_rows[seekers[offer]]
            match = free_rows[neighbours[seekers[offer], ranks[offer]]]
            if matches[row] is None and match not in claimed:
                matches[row] = match
                claimed.add(match)
        # A row whose neighbours all went to others looks again. One that had none gives up.
        hopeful = [open_rows[seeker] for seeker in np.unique(seekers).tolist()]
        open_rows = [row for row in hopeful if matches[row] is None]
        free_rows = [row for row in free_rows if row not in claimed]
    return matches


def _equal_rows(told: NDArray[Any], pending: NDArray[Any]) -> list[int | None]:
    """For each of `told`, the first row of `pending` that equals it and is still free."""
    rows_by_point: dict[bytes, deque[int]] = defaultdict(deque)
    for row, point in enumerate(pending + 0.0):  # adding 0 gives −0 the bytes of 0
        rows_by_point[point.tobytes()].append(row)
    equal_rows = [rows_by_point.get(point.tobytes()) for point in told + 0.0]
    return [rows.popleft() if rows else None for rows in equal_rows]


def _in_tolerances(x: Tensor, space: Space) -> Tensor:
    """Coordinates of `x` [m, d] in which points are the same if none differs by more than 1."""
    entries = list(space.inputs.values())
    coordinates = [space.to_unit(x) / _SAME_POINT]
    nearest = space.as_indices(space.nearest(x))
    x = space.as_indices(x)

    for column, entry in enumerate(entries):
        if entry.width != 0:
            continue
        value = x[:, column, None]
        if isinstance(entry, Choice):  # a level is the same only exactly
            coordinates.append(2 * value)
        else:  # a fixed value is the same up to rounding
            coordinates.append((_LOGARITHMIC_ABOVE * value).asinh() / _SAME_POINT)

    # The next step is another point, however wide the range.
    discrete = [column for column, entry in enumerate(entries) if entry.discrete and entry.width]
    if discrete:
        gaps = x.new_tensor([_least_gap(entries[column]) for column in discrete])
        coordinates.append(2 * nearest[:, discrete] / gaps)
    return torch.cat(coordinates, -1)


def _least_gap(entry: Input) -> float:
    """The least distance between two values of a discrete input."""
    return np.diff(entry.values).min().item() if isinstance(entry, Levels) else entry.spacing
