"""Pairing told points with pending ones, in memory that grows only in proportion to them."""

from collections import defaultdict, deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NEIGHBOURS = 8  # that each point is offered in a round


def pairs(told: NDArray[Any], pending: NDArray[Any]) -> list[int | None]:
    """For each of `told` [m, d], its own row of `pending` [p, d] within 1 in every column, if any.

    Equal rows are paired first and in order, and then the others from the closest.
    """
    waiting: dict[bytes, deque[int]] = defaultdict(deque)
    for row, point in enumerate(pending + 0.0):
        waiting[point.tobytes()].append(row)
    equal = (waiting.get(point.tobytes()) for point in told + 0.0)
    found = [rows.popleft() if rows else None for rows in equal]
    open_rows = [row for row, match in enumerate(found) if match is None]
    free = sorted(row for rows in waiting.values() for row in rows)
    while open_rows and free:
        from scipy.spatial import cKDTree  # slow to import, and seldom needed

        tree: Any = cKDTree(pending[free])
        gaps, near = tree.query(told[open_rows], _NEIGHBOURS, p=np.inf, distance_upper_bound=1)
        claimed, (rows, places) = set(), np.isfinite(gaps).nonzero()
        for index in np.argsort(gaps[rows, places], kind="stable").tolist():
            row, match = open_rows[rows[index]], free[near[rows[index], places[index]]]
            if found[row] is None and match not in claimed:
                found[row] = match
                claimed.add(match)
        open_rows = [open_rows[i] for i in np.unique(rows).tolist() if found[open_rows[i]] is None]
        free = [row for row in free if row not in claimed]
    return found
