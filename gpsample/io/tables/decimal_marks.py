"""Telling whether a cell such as 1.234 has a decimal mark, or a mark between thousands."""

import re
import unicodedata
from collections import Counter
from typing import TypeAlias

from gpsample.core.numbers import Cell, marks_shown, value

Readings: TypeAlias = dict[Cell, dict[str, float]]  # of a column's cells, by decimal mark
_CONVINCING = 3  # cells with one decimal mark, which show that the other parts thousands


def mark_of(column: Readings, in_table: Counter[str], delimiter: str) -> str | None:
    """The decimal mark that the `column` shows, or else the table, or else custom; or None.

    `in_table` counts the cells that leave no doubt of each mark. Taking a mark for one between
    thousands makes a number 1,000 times as large, so that needs more evidence than the reverse.
    """
    doubtful = _doubtful(column)
    in_column = marks_shown(column.values())
    marks = in_column or {*in_table}
    if not marks:
        usual = delimiter != ";" and not any("," in cell for cell in doubtful)
        return "." if usual else None
    if len(marks) > 1:
        return None
    (mark,) = marks
    if all(mark in cell for cell in doubtful):
        return mark
    sure = {_text(cell): found[mark] for cell, found in column.items() if found}
    sure = {cell: number for cell, number in sure.items() if cell not in doubtful}
    if any(re.search(r"[.,]\d{3}[.,]", cell) for cell in sure):  # as in 1.234,5
        return mark
    ungrouped = any(re.match(r"\D?\d{4}", cell) for cell in sure)
    # Beside only 2,5 and 3,5, a 1.234 may well have been typed with the other mark.
    small = in_column and all(abs(number) < 100 for number in sure.values())
    # Where commas part the columns, another column's "1,2" may well be a list.
    listed = mark == delimiter and not in_column
    convincing = in_table[mark] >= _CONVINCING and len(in_table) == 1
    return mark if convincing and not (ungrouped or small or listed) else None


def contradicts(column: Readings, mark: str) -> bool:
    """Whether `mark` would make thousands of a 1.234 in a `column` that also has a 0.5."""
    shows_other = bool(marks_shown(column.values()) - {mark})
    return shows_other and any(mark not in cell for cell in _doubtful(column))


def _text(cell: Cell) -> str:
    return unicodedata.normalize("NFKC", str(cell))


def _doubtful(column: Readings) -> set[str]:
    return {_text(cell) for cell, found in column.items() if value(found, None) is None}
