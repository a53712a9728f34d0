"""Recognising units and their spellings. No value is ever converted from one to another."""

import re
import unicodedata

_PREFIX = "[fpnuμmcdhkMGT]"
_PREFIXABLE = "(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|Wh|C|V|F|H|S|T|L|l|Ω|rad|bar|eV|M)"
# One factor of a unit, with any power: "kN", "m^2" or "cycles".
_SYMBOL = (
    rf"(?:{_PREFIX}?{_PREFIXABLE}|%|°[CF]?|min|h|rpm|dB[mV]?|ppm|psi|ksi|atm|in|ft|lbf?|k?gf|mmHg|Torr|mph|k?Nm|1"
    r"|(?i:counts?|cycles?|days?|pcs|ratio|none|unitless|dimensionless|units?|a\.u\.)"
    r"|[$€£]|USD|EUR)(?:\^?-?\d)?"
)
_UNIT = re.compile(rf"{_SYMBOL}(?:[/*·. -]{_SYMBOL})*")
_PREFIX_NAMES = {
    "pico": "p",
    "nano": "n",
    "micro": "μ",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
}
# By symbol, the words for a unit. Each may also end in an s.
_NAMES = {
    "s": "second|sec",
    "min": "minute",
    "h": "hour|hr",
    "m": "meter|metre",
    "in": "inch|inche",
    "g": "gram",
    "N": "newton",
    "Pa": "pascal",
    "J": "joule",
    "W": "watt",
    "V": "volt",
    "A": "ampere|amp",
    "Ω": "ohm",
    "F": "farad",
    "H": "henry",
    "Hz": "hertz",
    "K": "kelvin",
    "°C": "celsius|degc",
    "°F": "fahrenheit|degf",
    "°": "degree|deg",
    "rad": "radian",
    "%": "percent",
}
_SYMBOLS = {name: symbol for symbol, names in _NAMES.items() for name in names.split("|")}
# A unit in words, as the groups of its prefix and of its name.
_WORD = re.compile(
    rf"\b((?i:{'|'.join(_PREFIX_NAMES)})|{_PREFIX})??((?i:{'|'.join(_SYMBOLS)}))[sS]?\b"
)


def in_symbols(unit: str) -> str:
    """Return `unit` in one spelling: "millivolts" gives "mV", and "us" gives "μs"."""

    def symbol(word: re.Match[str]) -> str:
        prefix = word[1] or ""
        return _PREFIX_NAMES.get(prefix.lower(), prefix) + _SYMBOLS[word[2].lower()]

    text = _WORD.sub(symbol, unicodedata.normalize("NFKC", unit).strip())
    text = re.sub(rf"\bu(?={_PREFIXABLE}\b)", "μ", text)
    return text.replace("^", "")


def is_unit(text: str) -> bool:
    """Return whether `text` is a common unit, such as "kN/m^2" or "Volt"."""
    return bool(_UNIT.fullmatch(in_symbols(text)))


def is_spelled(unit: str) -> bool:
    """Return whether a `unit` is a whole word, such as "volts" or "cycles", and not a symbol."""
    return unit.isalpha() and len(unit) > 3


def without_prefix(unit: str) -> str:
    """Return the symbol of a simple `unit` without its SI prefix: "kN" gives "N"."""
    return re.sub(rf"^{_PREFIX}(?={_PREFIXABLE}$)", "", in_symbols(unit))


def same_unit(one: str, other: str) -> bool:
    """Return whether two spellings are of one unit. Case counts in a symbol, as mW is not MW."""
    one = re.sub(r"\s", "", in_symbols(one))
    other = re.sub(r"\s", "", in_symbols(other))
    if _case_matters(one):
        return one == other
    return one.casefold() == other.casefold()


def _case_matters(unit: str) -> bool:
    """Return whether `unit` is a short symbol, or may begin with a prefix such as m or M."""
    if len(unit) <= 2:
        return True
    return bool(re.match("[mp]", unit, re.I)) and unit.lower() not in ("max", "min", "mean")
