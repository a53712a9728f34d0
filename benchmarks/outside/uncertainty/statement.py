"""What a study states of a quantity, beside the truth."""

from typing import NamedTuple


class Statement(NamedTuple):
    """An `estimate` with its 95% interval, and the `truth` from a closed form or brute force."""

    truth: float
    estimate: float
    low: float
    high: float

    @property
    def holds(self) -> bool:
        return self.low <= self.truth <= self.high
