"""Values with their units, and with an SI prefix where that saves a row of zeros.

The page's profiler writes its numbers from the same two tables, so that it agrees with the text.
"""

import math

PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
"""The prefix for each power of ten."""

# The largest power that each unit takes: nobody writes ks, and a large F is Fahrenheit. C, T and
# K are left out, as they may be Celsius or tonnes, or take no prefix in practice.
PREFIXED = dict.fromkeys(
    ["V", "A", "W", "Ω", "Ω", "ohm", "Ohm", "S", "Hz", "N", "Pa", "J", "eV"], 12
)
PREFIXED |= {"m": 3, "g": 3, "F": 0, "H": 0, "s": 0}


def with_unit(text: str, unit: str) -> str:
    """Return the number in `text` with its `unit`: "1.61e-08" and "F" give "16.1 nF".

    The digits stay the same.
    """
    if not unit:
        return text
    value = float(text)
    if not math.isfinite(value):
        return text
    if value == 0 or unit not in PREFIXED:
        return f"{plainly(text)} {unit}"
    exponent = int(f"{value:e}".partition("e")[2])
    power = min(max(exponent // 3 * 3, min(PREFIXES)), PREFIXED[unit])
    return f"{value / 10.0**power:.14g} {PREFIXES[power]}{unit}"


def plainly(text: str) -> str:
    """Return the number in `text`, without an exponent if it is from 1 to a million."""
    value = float(text)
    return f"{value:.14g}" if 1 <= abs(value) < 1e6 else text
