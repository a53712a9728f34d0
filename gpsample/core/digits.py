"""Writing a number with enough digits to tell it from its neighbours."""

import math


def digits_for(value: float, span: float, least: int = 6) -> int:
    """The significant digits of a `value` among others that differ by up to `span`.

    It gets `least` while it is within 100 spans of zero, and one more for each power of ten beyond.
    """
    if not (0 < span < abs(value) < math.inf):
        return least
    return min(least + max(math.ceil(math.log10(abs(value) / span)) - 2, 0), 16)


def figure(value: float, span: float = 0, least: int = 6) -> str:
    """`value` to its `digits_for` that `span`. With none, it is whole if a person could type it."""
    if not 0 < span < math.inf:
        whole = (text for n in range(least, 14) if float(text := f"{value:.{n}g}") == value)
        return next(whole, f"{value:.{least}g}")
    return f"{value:.{digits_for(value, span, least)}g}"
