"""Telling whether a cell such as 1.234 has a decimal mark, or a mark between thousands."""

import re
import unicodedata
from collections import Counter
from typing import TypeAlias

from gpsample.core.numbers import Cell, Readings, marks_shown, value

Column: TypeAlias = dict[Cell, Readings]  # each different cell of a column, and its readings
_CONVINCING = 3  # cells with one decimal mark, which show that the other parts thousands


def is_ambiguous(readings: Readings) -> bool:
    """Return whether a cell is one number with a decimal point, and another with a comma."""
    return value(readings, mark=None) is None


def mark_of(column: Column, in_table: Counter[str], delimiter: str) -> str | None:
    """Return the decimal mark that the `column` shows, or else the table, or else custom; or None.

    `in_table` counts the cells that leave no doubt of each mark.
    """
    ambiguous = _ambiguous_cells(column)
    marks = marks_shown(column.values()) or set(in_table)
    if not marks:
        is_usual = delimiter != ";" and not any("," in cell for cell in ambiguous)
        return "." if is_usual else None
    if len(marks) > 1:
        return None
    mark = marks.pop()
    if all(mark in cell for cell in ambiguous):
        return mark
    is_shown = _shows_thousands(column, mark, in_table=in_table, delimiter=delimiter)
    return mark if is_shown else None


def _shows_thousands(column: Column, mark: str, in_table: Counter[str], delimiter: str) -> bool:
    """Return whether it is safe to take the other mark than the decimal `mark` for thousands.

    That makes a number 1,000 times as large, so it needs more evidence than the reverse.
    """
    certain = {
        _text(cell): readings[mark]
        for cell, readings in column.items()
        if readings and not is_ambiguous(readings)
    }
    if any(re.search(r"[.,]\d{3}[.,]", cell) for cell in certain):  # as in 1.234,5
        return True
    if any(re.match(r"\D?\d{4}", cell) for cell in certain):  # thousands with no mark
        return False
    if marks_shown(column.values()):
        # Beside only 2,5 and 3,5, a 1.234 may well have been typed with the other mark.
        if all(abs(number) < 100 for number in certain.values()):
            return False
    elif mark == delimiter:
        return False  # where commas part the columns, another column's "1,2" may well be a list
    return in_table[mark] >= _CONVINCING and len(in_table) == 1


def contradicts(column: Column, mark: str) -> bool:
    """Return whether `mark` would make thousands of a 1.234 in a `column` that also has a 0.5."""
    shows_other_mark = bool(marks_shown(column.values()) - {mark})
    return shows_other_mark and any(mark not in cell for cell in _ambiguous_cells(column))


def _ambiguous_cells(column: Column) -> set[str]:
    return {_text(cell) for cell, readings in column.items() if is_ambiguous(readings)}


def _text(cell: Cell) -> str:
    return unicodedata.normalize("NFKC", str(cell))
