"""Cells under names: finding a column, and converting it only when it is asked for."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gpsample.core import InputError, names, numbers, unknown
from gpsample.core.numbers import Cell
from gpsample.tables.sources import Unsaved
from gpsample.tables.writing import unguarded

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(\d\d)?|\d\d?:\d\d.*)"
    r"([T ,].*)?"
)


@dataclass(eq=False)
class Table:
    """Cells under names. A column is converted only when it is asked for.

    Attributes:
        lines: Each row's line in the file.
        decimal: The decimal mark that the user gave, if any.
        remarks: What the user should know of how the file was read.
        aliases: Other names of some columns, each with the column's own.
        summaries: The label of each line that sums up other rows, and was left out.
        elsewhere: Where else to look for a column that it lacks, as the end of a message.
    """

    name: str
    cells: dict[str, list[Cell]]
    lines: list[int]
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    delimiter: str = ","
    remarks: list[str] = field(default_factory=list)
    headed: bool = True
    aliases: dict[str, str] = field(default_factory=dict)
    summaries: dict[int, str] = field(default_factory=dict)
    elsewhere: str = ""

    @staticmethod
    def read(*arguments: Any, **options: Any) -> "Table":
        """The table in a file, as `load_table` reads it."""
        from gpsample.tables.reading import load_table  # which makes one of these

        return load_table(*arguments, **options)

    def match(self, wanted: str, by_position: bool = True) -> str | None:
        """The column that `find` would give, if any. Nothing is remarked."""
        return self._columns([wanted], by_position).get(wanted)

    def find(self, wanted: str) -> str:
        """The column called `wanted`, or else the only one like it, or the one with that number."""
        return self.find_all([wanted])[0]

    def find_all(self, wanted: Sequence[str]) -> list[str]:
        """The columns for several names, of which no two may need the same."""
        found = self.columns_for(wanted, by_position=True)
        for name in (name for name in wanted if name not in found):
            if len(alike := [own for own in self.cells if names.resembles(name, own)]) > 1:
                raise InputError(f"{name!r} may be {' or '.join(map(repr, alike))}; name one.")
            raise InputError(f"{unknown('column', name, self.cells)}{self.elsewhere}")
        return [found[name] for name in wanted]

    def columns_for(
        self, wanted: Sequence[str], units: Mapping[str, str] = {}, by_position: bool = False
    ) -> dict[str, str]:
        """The column of each name that has one, in the `units` by name. A guess is remarked."""
        found = self._columns(wanted, by_position)
        for name, column in found.items():
            ours, theirs = units.get(name), self.units.get(column)
            numbered = name.isdigit() and not self.headed
            if name != column and name not in self.aliases and not numbered:
                # A bracket that only one of them has may be a unit.
                brackets = names.parts_of(name)[1], names.parts_of(column)[1]
                if None in brackets:
                    ours, theirs = ours or brackets[0], theirs or brackets[1]
                unsaid = f", in {ours}" if ours and not theirs else ""
                self.remark(f"The column {column!r} of {self.name} is taken for {name!r}{unsaid}.")
            names.require_units({name: ours or ""}, {name: theirs or ""}, self.name)
        return found

    def remark(self, words: str) -> None:
        """Note something that the user should know, once."""
        self.remarks += [words] * (words not in self.remarks)

    def _columns(self, wanted: Sequence[str], by_position: bool) -> dict[str, str]:
        found = names.matched(wanted, self.cells)
        for name in (name for name in wanted if name not in found):
            meant = {own for other, own in self.aliases.items() if names.resembles(name, other)}
            number = re.fullmatch(r"(\d+)" if self.headed else r"(?:x|c|col|column)?_?(\d+)", name)
            if by_position and number and not meant and 1 <= int(number[1]) <= len(self.cells):
                meant = {[*self.cells][int(number[1]) - 1]}
            if len(meant) == 1 and meant.isdisjoint(found.values()):
                found[name] = meant.pop()
        return found

    def is_text(self, name: str) -> bool:
        """Whether the column has words and no number."""
        cells = {*self.cells[name]} - {""}
        return not any(map(numbers.readings, cells)) and not all(map(numbers.is_failure, cells))

    def is_flag(self, name: str) -> bool:
        """Whether the column holds only True and False, pass and fail, or the like."""
        cells = [c for c in {*self.cells[name]} if c != "" and not numbers.is_failure(c)]
        return bool(cells) and None not in map(numbers.truth, cells)

    def in_percent(self, name: str) -> bool:
        """Whether the column's numbers have a percent sign."""
        return any(map(is_percentage, {*self.cells[name]}))

    def is_date(self, name: str) -> bool:
        """Whether the column holds dates or times of day."""
        cells = {*self.cells[name]} - {""}
        return bool(cells) and all(_DATE.fullmatch(str(cell)) for cell in cells)

    def text(self, name: str) -> list[str]:
        """The column's cells as text."""
        self.require_saved(self.cells[name])
        return [unguarded(c) if isinstance(c, str) else f"{c:.15g}" for c in self.cells[name]]

    def numbers(self, name: str, advice: str = "") -> list[float]:
        """The column's numbers, with NaN for an empty cell or a failure."""
        self.require_saved(self.cells[name])
        if self.decimal != "," and (plain := numbers.all_plain(self.cells[name])) is not None:
            return plain
        readings = {cell: numbers.readings(cell) for cell in self.cells[name]}
        self._require_one_scale(name)
        in_doubt = any(numbers.value(values, None) is None for values in readings.values())
        if (mark := self.decimal) is None and in_doubt:
            mark = self._mark(numbers.marks_shown(readings.values()), readings)
        values = {}
        for cell, own in readings.items():
            if not (own or cell == "" or numbers.is_failure(cell)):
                advice += "" if self.headed else ", or give the line of the names with --header"
                raise InputError(
                    f"{self.place(name, cell)} must hold a number, but has {cell!r}; correct it"
                    f"{advice}."
                )
            if (value := numbers.value(own, mark)) is None:
                raise InputError(
                    f"{self.place(name, cell)} has {cell}, which may be {own['.']:.15g} or "
                    f"{own[',']:.15g}; give the decimal mark with --decimal . or --decimal ,"
                )
            values[cell] = value
        return [values[cell] for cell in self.cells[name]]

    def results(self, name: str, advice: str = "") -> list[float]:
        """The column's `numbers`; or if it `is_flag`, 1 for true and 0 for false."""
        if not self.is_flag(name):
            return self.numbers(name, advice)
        return [math.nan if (v := numbers.truth(cell)) is None else v for cell in self.cells[name]]

    def values(self, name: str) -> list[float] | list[str]:
        """The column's numbers if all its cells are such, and otherwise its text."""
        plain = all(cell == "" or numbers.readings(cell) for cell in {*self.cells[name]})
        padded = any(re.match(r"0\d", str(cell)) for cell in self.cells[name])  # as labels are
        as_numbers = plain and not (padded or self.in_percent(name))
        return self.numbers(name) if as_numbers else self.text(name)

    def place(self, name: str, cell: Cell) -> str:
        """Where `cell` first stands in the column, in words."""
        return f"Line {self.lines[self.cells[name].index(cell)]}, column {name!r} of {self.name}"

    def _require_one_scale(self, name: str) -> None:
        """Refuse a column in which 50% stands beside 0.5, which may or may not be the same."""
        cells = self.cells[name]
        if (marked := next(filter(is_percentage, cells), None)) is None:
            return
        for cell in cells:
            if any(numbers.readings(cell).values()) and not is_percentage(cell):
                raise InputError(
                    f"{self.place(name, marked)} has {marked}, but line "
                    f"{self.lines[cells.index(cell)]} has {cell}; write all with %, or none."
                )

    def require_saved(self, cells: list[Cell]) -> None:
        for cell in cells:
            if isinstance(cell, Unsaved):
                raise cell.fault(self.name)

    def _mark(self, shown: set[str], cells: Iterable[Cell]) -> str | None:
        """The decimal mark that the column shows, or else the table, or else custom."""
        if not (shown := shown or self._shown):
            usual = self.delimiter != ";" and not any("," in str(cell) for cell in cells)
            return "." if usual else None
        return next(iter(shown)) if len(shown) == 1 else None

    @cached_property
    def _shown(self) -> set[str]:
        written = {c for name, cells in self.cells.items() for c in cells if isinstance(c, str)}
        return numbers.marks_shown(map(numbers.readings, written))


def is_percentage(cell: Cell) -> bool:
    return str(cell).endswith("%") and bool(numbers.readings(cell))
