"""Numbers as people write them, so that three steps of 0.05 make exactly 0.15."""

from collections.abc import Iterable
from decimal import Decimal
from itertools import islice

_MOST_INSPECTED = 5000  # distinct values, which stand for all those of a longer column


def as_decimal(number: float) -> Decimal:
    """Return `number` with the digits that Python prints for it."""
    return Decimal(repr(float(number)))


def decimals(number: float) -> int:
    """Return how many decimals it takes to write `number`."""
    exponent = as_decimal(number).normalize().as_tuple().exponent
    return max(-int(exponent), 0)


def most_decimals(values: Iterable[float]) -> int:
    """Return the most decimals that it takes to write any of the `values`."""
    return max(decimals(value) for value in islice(set(values), _MOST_INSPECTED))
