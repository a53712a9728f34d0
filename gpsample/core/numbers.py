"""Numbers as people and programs write them. Tables and programs share this one reader."""

import math
import re
from collections.abc import Iterable
from typing import TypeAlias

Cell: TypeAlias = str | float  # only a workbook has cells that are numbers already

_NUMBER = re.compile(
    r"([-+]?) ?(\d{1,3}(?: \d{3})+(?:[.,]\d+)?|\d+(?:[.,']\d+)*\.?|[.,]\d+)"
    # Fortran drops the E of an exponent that has three digits.
    r"(?:[eEdD]([-+]?\d+)|(?<=\d{3})([-+][1-3]\d\d))?(?: ?%)?",
    re.ASCII,
)
_FAILED = re.compile(
    r"[-+]?(?:[qs]?nan(?:q|\(\w*\))?|inf|infinity|∞|1\.#\w+(?:[-+]\d+)?)|n/?a|<na>|null|\*{3,}|err:\d+"
    r"|#(?:n/?[advb]|#{2,}|[^\s#,;]+[!?])",
    re.IGNORECASE,
)
_PLAIN = str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_PLAIN |= str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_TRUTH = dict.fromkeys(["true", "yes", "pass", "passed", "wahr", "vrai"], 1.0)
_TRUTH |= dict.fromkeys(["false", "no", "fail", "failed", "falsch", "faux"], 0.0)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*")


def is_failure(cell: Cell) -> bool:
    """Whether `cell` is NaN in some spelling, an infinity, or a spreadsheet's error."""
    return isinstance(cell, str) and bool(_FAILED.fullmatch(cell))


def readings(cell: Cell) -> dict[str, float]:
    """The values of `cell` with "." and with "," as the decimal mark, where it has one."""
    if not isinstance(cell, str):
        return {".": float(cell), ",": float(cell)}
    if not (match := _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_PLAIN))):
        return {}
    sign, digits, exponent, bare = match.groups()
    found, exponent = {}, exponent or bare
    for mark in ".,":
        whole, _, fraction = digits.partition(mark)
        grouped = exponent is None and _GROUPED.fullmatch(whole)
        if bare and not (fraction and len(whole) <= 1):  # a range or a part number, as 100-200
            continue
        if (grouped or (whole or "0").isdigit()) and (fraction or "0").isdigit():
            whole = re.sub(r"\D", "", whole) if grouped else whole
            found[mark] = float(f"{sign}{whole or 0}.{fraction}e{exponent or 0}")
    return found


def truth(cell: Cell) -> float | None:
    """1 for a cell that says True, yes or pass, 0 for its opposite, and otherwise None."""
    return _TRUTH.get(str(cell).casefold())


def marks_shown(cells: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some of these readings leave no doubt of."""
    return {next(iter(values)) for values in cells if len(values) == 1}


def value(values: dict[str, float], mark: str | None) -> float | None:
    """The number that `readings` found, NaN if it found none, and None if `mark` must settle it."""
    if mark in values:
        return values[mark]
    return None if len({*values.values()}) > 1 else next(iter(values.values()), math.nan)


def all_plain(cells: list[Cell]) -> list[float] | None:
    """The numbers, if they are all as Python writes them and leave no doubt of the decimal mark.

    That is the usual case, and is ten times as quick to find out.
    """
    text = " ".join(map(str, cells))
    dotted = "." not in text or "." in marks_shown(map(readings, cells[:100]))
    if not dotted or re.search(r"[^-+.0-9eE ]", text):
        return None
    try:
        return [*map(float, cells)]
    except ValueError:
        return None
