"""Spreading out a Latin hypercube, by swaps that lower Σ distance⁻¹⁶ (Morris and Mitchell 1995).

Coordinates are half-integers, so every squared distance is exact.
"""

import math

from gpsample_kernels.native.arrays import IntegerRows, Integers, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, reduction, routine
from gpsample_kernels.native.lanes import empty, release

_PREFERENCE = 1e-9  # mirror images tie exactly, and this settles that the same way everywhere


@loop
def spread_out(entry: int, columns: Stack, movable: int, draws: IntegerRows) -> None:
    """Swap coordinates among the first `movable` of an entry's points, held as `columns` [e, d, n].

    A round takes the most crowded member of a group, and makes the best swap of one coordinate with
    another member. Its row of `draws` [e·rounds, 1 + members] picks the coordinate and the group.
    """
    points = columns[entry]
    rounds = len(draws) // len(columns)
    members = draws.shape[1] - 1
    squared = empty(members, points.shape[1])
    for draw in range(entry * rounds, (entry + 1) * rounds):
        group = draws[draw, 1:]
        for member in range(members):
            group[member] %= movable
        worst = _most_crowded(points, group, squared)

        values = points[draws[draw, 0] % len(points)]
        row = group[worst]
        partner = row
        most = 0.0
        for member in range(members):
            benefit = _benefit(values, squared[worst], squared[member], row, group[member])
            benefit *= 1 + _PREFERENCE * member
            if benefit > most:
                partner = group[member]
                most = benefit
        values[row], values[partner] = values[partner], values[row]
    release(squared)


@reduction
def _most_crowded(points: Rows, group: Integers, squared: Rows) -> int:
    """Write the `squared` distances from the `group` to all the points; return its worst member."""
    worst = 0
    most = -math.inf
    for member in range(len(group)):
        row = group[member]
        to_all = squared[member]
        for other in range(len(to_all)):
            to_all[other] = 0.0
        for k in range(len(points)):
            for other in range(len(to_all)):
                step = points[k, other] - points[k, row]
                to_all[other] += step * step
        crowding = 0.0
        for other in range(len(to_all)):
            crowding += _crowding(to_all[other]) if other != row else 0.0
        crowding *= 1 + _PREFERENCE * member
        if crowding > most:
            worst = member
            most = crowding
    return worst


@reduction
def _benefit(
    values: Vector, from_first: Vector, from_second: Vector, first: int, second: int
) -> float:
    """How much less crowded two points would be, once they had swapped these `values`."""
    before = after = 0.0
    for other in range(len(values)):
        # The swap moves the two points' squared distances to another by the same amount.
        shift = (values[first] - values[second]) * (
            2 * values[other] - values[first] - values[second]
        )
        now = _crowding(from_first[other]) + _crowding(from_second[other])
        then = _crowding(from_first[other] + shift) + _crowding(from_second[other] - shift)
        counts = (other != first) & (other != second)
        before += now if counts else 0.0
        after += then if counts else 0.0
    return before * (1 - _PREFERENCE) - after


@routine
def _crowding(squared: float) -> float:
    fourth = squared * squared
    eighth = fourth * fourth
    return 1 / (eighth * eighth)
