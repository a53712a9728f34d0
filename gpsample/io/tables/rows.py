"""A line of a file as cells, before it is known whether they are names, units or data."""

from collections.abc import Iterable
from typing import NamedTuple

from gpsample.core import InputError
from gpsample.core.numbers import Cell

SAMPLE_ROWS = 300
"""How many rows at the start of a file are looked at to work out how it is written."""


class Row(NamedTuple):
    """The cells of one line, less any empty ones at its end."""

    line: int
    cells: list[Cell]
    comment: bool = False

    @classmethod
    def of(cls, line: int, cells: Iterable[Cell], comment: bool = False) -> "Row":
        """Return the row of these `cells`, with the spaces around their text taken off."""
        trimmed = [cell.strip() if type(cell) is str else cell for cell in cells]
        while trimmed and trimmed[-1] == "":
            trimmed.pop()
        return cls(line, trimmed, comment)

    def at(self, place: int) -> Cell:
        """Return the cell in a column, counted from 0. Beyond the row's end it is empty."""
        return self.cells[place] if place < len(self.cells) else ""


NO_ROW = Row(line=0, cells=[])
"""Stands for a row that a table lacks, such as its header or its units."""


class Unsaved(str):
    """A workbook's formula that has no stored value. Until it is used, it passes for an error."""

    coordinate: str

    def __new__(cls, coordinate: str) -> "Unsaved":
        cell = super().__new__(cls, "#UNSAVED!")
        cell.coordinate = coordinate
        return cell

    def error(self, name: str) -> InputError:
        """Return the error for needing this cell's value, in the file called `name`."""
        return InputError(
            f"Cell {self.coordinate} of {name} has a formula that was never calculated, so it has "
            "no stored value; open the workbook in a spreadsheet, recalculate it and save it."
        )
