"""The jobs that users wait for. Each is a function of the options that yields rows of one table."""

import math
from collections.abc import Iterator
from typing import NamedTuple


class Row(NamedTuple):
    """Our seconds for some work, and a peer's if there is one.

    Attributes:
        target: How many times as fast as the peer it is to be. The manual does not show that.
    """

    work: str
    ours: float
    peer: str = ""
    theirs: float = math.nan
    notes: str = ""
    target: float | None = None

    @property
    def verdict(self) -> str:
        """The target, and whether it is met."""
        if self.target is None:
            return ""
        return f"{self.target:g}: {'met' if self.theirs >= self.target * self.ours else 'MISSED'}"

    def cells(self) -> list[str]:
        """The row in words."""
        rival = [f"{self.peer}, {_time(self.theirs)}", f"{_three(self.theirs / self.ours)}"]
        return [self.work, _time(self.ours), *(rival if self.peer else ["", ""]), self.notes]


HEADER = ["Work", "gpsample", "Peer", "Times as fast", "Notes"]
Rows = Iterator[Row]


def _time(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.{int(seconds < 1e-5)}f} µs"
    return f"{1000 * seconds:.{int(seconds < 0.01)}f} ms" if seconds < 1 else f"{_three(seconds)} s"


def _three(value: float) -> str:
    return f"{value:,.{0 if value >= 20 else 1 if value >= 2 else 2}f}"
