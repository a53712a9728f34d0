"""Values with their units, and with an SI prefix where that saves a row of zeros."""

import math

PREFIXES = dict(
    zip(range(-15, 13, 3), ["f", "p", "n", "µ", "m", "", "k", "M", "G", "T"], strict=True)
)
# The largest power that each unit takes: nobody writes ks, and a large F is Fahrenheit. C, T and
# K are left out, as they may be Celsius or tonnes, or take no prefix in practice.
PREFIXED = dict.fromkeys(
    ["V", "A", "W", "Ω", "Ω", "ohm", "Ohm", "S", "Hz", "N", "Pa", "J", "eV"], 12
)
PREFIXED |= {"m": 3, "g": 3, "F": 0, "H": 0, "s": 0}


def with_unit(text: str, unit: str) -> str:
    """The number written as `text`, with the same digits: "1.61e-08" and "F" give "16.1 nF"."""
    if not unit or not math.isfinite(value := float(text)):
        return text
    if not value or unit not in PREFIXED:
        return f"{plainly(text)} {unit}"
    power = min(max(int(f"{value:e}".partition("e")[2]) // 3 * 3, -15), PREFIXED[unit])
    return f"{value / 10.0**power:.14g} {PREFIXES[power]}{unit}"


def plainly(text: str) -> str:
    """The number written as `text`, without an exponent if it is from 1 to a million."""
    return f"{float(text):.14g}" if 1 <= abs(float(text)) < 1e6 else text
