"""Intervals on named quantities, as the one-sided inequalities that a search obeys."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Intervals = dict[str, tuple[float, float]]


class Limits:
    """`intervals` on some of k quantities, whose rows are in the order of `names`.

    Attributes:
        rows: The row of each quantity that has an interval.
        names: The quantity of each of the c inequalities.
        ends: [2, k, 1, 1], the low and the high end for every quantity, infinite where free.
    """

    def __init__(self, intervals: Intervals, names: Sequence[str], device: torch.device) -> None:
        self.intervals = intervals
        self.rows = [names.index(name) for name in intervals]
        sides = [
            (row, sign, limit)
            for row, interval in zip(self.rows, intervals.values(), strict=True)
            for sign, limit in zip((-1, 1), interval, strict=True)
            if math.isfinite(limit)
        ]
        self.names = [names[row] for row, _, _ in sides]
        ends = [intervals.get(name, (-math.inf, math.inf)) for name in names]
        with torch.inference_mode(False):  # a later ascent differentiates through these
            table = torch.tensor(sides, dtype=torch.float64, device=device).view(-1, 3)
            self._row = table[:, 0].long()
            self._sign = table[:, 1]
            self._limit = table[:, 2]
            self.ends = table.new_tensor(ends).view(-1, 2).T[..., None, None]

    def __len__(self) -> int:
        return len(self._row)

    def by_side(self, values: Tensor) -> Tensor:
        """Return `values` [k, ...] of the quantities, as [..., c] for the c inequalities."""
        return values.movedim(0, -1).index_select(-1, self._row.to(values.device))

    def excess(self, values: Tensor) -> Tensor:
        """Return how far [..., c] `values` [k, ...] go beyond each limit; at most 0 within it."""
        return (self.by_side(values) - self._limit.to(values)) * self._sign.to(values)

    def holds(self, values: Tensor) -> Tensor:
        """Return [...], true where `values` [k, ...] are known to obey every limit."""
        return (self.excess(values) <= 0).all(-1)

    def mapped(self, increasing: Callable[[Tensor], Tensor]) -> "Limits":
        """Return the limits on `increasing(values)`, a map of [k, b, m] that may differ by seed."""
        low, high = self.ends
        return self._between(increasing(low), increasing(high))

    def widened(self, by: Tensor) -> "Limits":
        """Return the limits moved outwards `by` [k, b, 1]."""
        return self._between(self.ends[0] - by, self.ends[1] + by)

    def _between(self, low: Tensor, high: Tensor) -> "Limits":
        limits = copy.copy(self)
        limits.ends = torch.stack([low, high])
        limits._limit = self.by_side(low).where(self._sign < 0, self.by_side(high))
        return limits
