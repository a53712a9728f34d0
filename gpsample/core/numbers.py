"""Numbers as people and programs write them. Tables and programs share this one reader."""

import math
import re
from collections.abc import Iterable
from typing import TypeAlias

Cell: TypeAlias = str | float  # only a workbook has cells that are numbers already
Readings: TypeAlias = dict[str, float]
"""A cell's value for each decimal mark, "." or ",", with which it can be read."""

# Its groups are the sign, the digits with their marks, the exponent, and an exponent with no E.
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
_TO_ASCII = str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_TO_ASCII |= str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_TRUTH = dict.fromkeys(["true", "yes", "pass", "passed", "wahr", "vrai"], 1.0)
_TRUTH |= dict.fromkeys(["false", "no", "fail", "failed", "falsch", "faux"], 0.0)
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*")
_SAMPLE = 100  # cells, among which a plain column must show its decimal point


def is_failure(cell: Cell) -> bool:
    """Return whether `cell` is NaN in some spelling, an infinity, or a spreadsheet's error."""
    return isinstance(cell, str) and bool(_FAILED.fullmatch(cell))


def readings(cell: Cell) -> Readings:
    """Return the value of `cell` for each decimal mark that it may have; none if it is no number.

    So "1,234" gives {".": 1234, ",": 1.234}, "0.5" gives {".": 0.5}, and "7" gives 7 for both.
    """
    if not isinstance(cell, str):
        return {".": float(cell), ",": float(cell)}
    match = _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII))
    if not match:
        return {}
    sign, digits, exponent, bare_exponent = match.groups()
    exponent = exponent or bare_exponent
    values = {}
    for mark in ".,":
        whole, _, fraction = digits.partition(mark)
        if bare_exponent and not (fraction and len(whole) <= 1):
            continue  # a range or a part number, as 100-200
        if exponent is None and _IN_THOUSANDS.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        if (whole or "0").isdigit() and (fraction or "0").isdigit():
            values[mark] = float(f"{sign}{whole or 0}.{fraction}e{exponent or 0}")
    return values


def is_number(cell: Cell) -> bool:
    """Return whether `cell` is a finite number, with either decimal mark."""
    return bool(readings(cell))


def is_missing(cell: Cell) -> bool:
    """Return whether `cell` is empty or marks a failure."""
    return cell == "" or is_failure(cell)


def truth(cell: Cell) -> float | None:
    """Return 1 for a cell that says True, yes or pass, 0 for its opposite, and otherwise None."""
    return _TRUTH.get(str(cell).casefold())


def marks_shown(cells: Iterable[Readings]) -> set[str]:
    """Return the decimal marks that some of these cells leave no doubt of."""
    return {next(iter(values)) for values in cells if len(values) == 1}


def value(values: Readings, mark: str | None) -> float | None:
    """Return a cell's number with this decimal `mark`, or else the only one that it can be.

    It is NaN if the cell is no number, and None if it may be two.
    """
    if mark in values:
        return values[mark]
    if len(set(values.values())) > 1:
        return None
    return next(iter(values.values()), math.nan)


def all_plain(cells: list[Cell]) -> list[float] | None:
    """Return the numbers if all are as Python writes them, and their decimal mark is not in doubt.

    That is the usual case, and is ten times as quick to find out. Otherwise this returns None.
    """
    text = " ".join(map(str, cells))
    if "." in text and "." not in marks_shown(map(readings, cells[:_SAMPLE])):
        return None
    if re.search(r"[^-+.0-9eE ]", text):
        return None
    try:
        return [float(cell) for cell in cells]
    except ValueError:
        return None
