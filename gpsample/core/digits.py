"""Writing a number with enough digits to tell it from its neighbours."""

import math

_MOST_DIGITS = 16  # that a float64 holds
_MOST_TYPED_DIGITS = 13  # a number that needs more was computed, and not typed


def digits_for(value: float, span: float, least: int = 6) -> int:
    """Return the significant digits that a `value` needs among others that differ by `span`.

    It gets `least` while it is within 100 spans of zero, and one more for each power of ten beyond.
    """
    if not (0 < span < abs(value) < math.inf):
        return least
    powers_of_ten = math.ceil(math.log10(abs(value) / span))
    return min(least + max(powers_of_ten - 2, 0), _MOST_DIGITS)


def figure(value: float, span: float = 0, least: int = 6) -> str:
    """Return `value` as text, with its `digits_for` that `span`.

    With no span it is written exactly if a person could have typed it, and else to `least` digits.
    """
    if 0 < span < math.inf:
        return f"{value:.{digits_for(value, span, least)}g}"
    for digits in range(least, _MOST_TYPED_DIGITS + 1):
        text = f"{value:.{digits}g}"
        if float(text) == value:
            return text
    return f"{value:.{least}g}"
