"""Cells under names: finding a column, and converting it only when it is asked for."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from gpsample.core import InputError, names, numbers, unknown, warn
from gpsample.core.numbers import Cell
from gpsample.core.table_form import TableForm
from gpsample.core.units import same_unit
from gpsample.io.tables import decimal_marks
from gpsample.io.tables.sources import Unsaved
from gpsample.io.tables.writing import unguarded

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(\d\d)?|\d\d?:\d\d.*)"
    r"([T ,].*)?"
)


class Percentage(float):
    """One that has been read already, so has a decimal point whatever the table's own mark."""

    def __str__(self) -> str:
        return f"{float(self):.15g}%"


@dataclass(eq=False)
class Table:
    """Cells under names. A column is converted only when it is asked for.

    Attributes:
        lines: Each row's line in the file.
        form: The reader's options, as the user gave them.
        remarks: What the user should know of how the file was read.
        aliases: Other names of some columns, each with the column's own.
        summaries: The label of each line that sums up other rows, and was left out.
        omissions: Those of the remarks that tell of rows that were left out.
        places: The column that each number stands for, as counted in the file from 1.
        elsewhere: Where else to look for a column that it lacks, as the end of a message.
    """

    name: str
    cells: dict[str, list[Cell]]
    lines: list[int]
    units: dict[str, str] = field(default_factory=dict)
    form: TableForm = field(default_factory=TableForm)
    delimiter: str = ","
    remarks: list[str] = field(default_factory=list)
    headed: bool = True
    aliases: dict[str, str] = field(default_factory=dict)
    summaries: dict[int, str] = field(default_factory=dict)
    elsewhere: str = ""
    omissions: list[str] = field(default_factory=list)
    places: dict[int, str] = field(default_factory=dict)

    @staticmethod
    def read(*arguments: Any, **options: Any) -> "Table":
        """The table in a file, as `load_table` reads it."""
        from gpsample.io.tables.reading import load_table  # which makes one of these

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
            if name.isdecimal() and self.places:
                counted = ", ".join(f"{n} is {c!r}" for n, c in [*self.places.items()][:20])
                raise InputError(
                    f"Column {name} of {self.name} is empty, absent, of two parts or named twice; "
                    f"as counted in the file, {counted}."
                )
            raise InputError(f"{unknown('column', name, self.cells)}{self.elsewhere}")
        return [found[name] for name in wanted]

    def columns_for(
        self, wanted: Sequence[str], units: Mapping[str, str] = {}, by_position: bool = False
    ) -> dict[str, str]:
        """The column of each name that has one, in the `units` by name. A guess is remarked."""
        found = self._columns(wanted, by_position)
        for name, column in found.items():
            ours, theirs = units.get(name), self.units.get(column) or None
            numbered = name.isdigit() and not self.headed
            if name != column and name not in self.aliases and not numbered:
                # A bracket that only one of them has may be a unit.
                brackets = names.parts_of(name)[1], names.parts_of(column)[1]
                if None in brackets:
                    ours, theirs = ours or brackets[0], theirs or brackets[1]
                unsaid = f", in {ours}" if ours and not theirs else ""
                self.remark(f"The column {column!r} of {self.name} is taken for {name!r}{unsaid}.")
            theirs = theirs or names.unit_in(column)
            names.require_units({name: ours or ""}, {name: theirs}, self.name)
        for name in (name for name in wanted if name not in found):
            self._require_no_other_unit(name, taken=found.values())
        return found

    def unit_of(self, column: str) -> str:
        """The column's unit, from the row of units or from its name; "" if it states none."""
        return self.units.get(column) or names.unit_in(column)

    def label(self, column: str) -> str:
        """The column's name with its unit, such as "time [s]"."""
        unit = self.units.get(column)
        return f"{column} [{unit}]" if unit and not names.unit_in(column) else column

    def require_units_of(self, other: "Table") -> None:
        """Refuse a column that the `other` table has in another unit."""
        ours = {names.parts_of(column)[0]: self.unit_of(column) for column in self.cells}
        for column in other.cells:
            stem, theirs = names.parts_of(column)[0], other.unit_of(column)
            unit = self.unit_of(column) if column in self.cells else ours.get(stem)
            if unit and theirs and not same_unit(unit, theirs):
                raise InputError(
                    f"{other.name} has {stem} in {theirs}, but {self.name} has it in {unit}; "
                    "convert one, or rename it."
                )

    def settled(self) -> "Table":
        """The table with its numbers read by its own decimal mark, so that it can join another."""
        cells = dict(self.cells)
        for name in filter(self._is_numeric, self.cells):
            if any(isinstance(cell, str) and re.search("[.,]", cell) for cell in cells[name]):
                pairs = zip(cells[name], self.numbers(name), strict=True)
                cells[name] = [as_read(cell, value) for cell, value in pairs]
        return replace(self, cells=cells)

    def warn_of_omissions(self) -> None:
        """Warn of rows that were left out, where nothing prints the remarks."""
        for words in self.omissions:
            warn(words)

    def _require_no_other_unit(self, name: str, taken: Collection[str]) -> None:
        """Refuse `gap [m]` for a `name` such as `gap [mm]`, rather than go on without it."""
        ours, stem = names.unit_in(name), names.parts_of(name)[0]
        for column in (column for column in self.cells if ours and column not in taken):
            theirs = names.unit_in(column)
            if theirs and names.resembles(stem, column) and not same_unit(ours, theirs):
                raise InputError(
                    f"The model has {stem} in {ours}, not {theirs} as {self.name} has; convert "
                    f"it, and call the column {name!r}."
                )

    def remark(self, words: str) -> None:
        """Note something that the user should know, once."""
        self.remarks += [words] * (words not in self.remarks)

    def _columns(self, wanted: Sequence[str], by_position: bool) -> dict[str, str]:
        found = names.matched(wanted, self.cells)
        for name in (name for name in wanted if name not in found):
            meant = {own for other, own in self.aliases.items() if names.resembles(name, other)}
            number = re.fullmatch(r"(\d+)" if self.headed else r"(?:x|c|col|column)?_?(\d+)", name)
            if by_position and number and not meant:
                places = self.places or dict(enumerate(self.cells, 1))
                meant = {column for column in self.cells if column == places.get(int(number[1]))}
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
        if self.form.decimal != "," and (plain := numbers.all_plain(self.cells[name])) is not None:
            return plain
        readings = {cell: numbers.readings(cell) for cell in self.cells[name]}
        self._require_one_scale(name)
        in_doubt = any(numbers.value(values, None) is None for values in readings.values())
        mark = self.form.decimal
        if in_doubt and mark is not None:
            mark = None if decimal_marks.contradicts(readings, mark) else mark
        elif in_doubt:
            mark = decimal_marks.mark_of(readings, self._shown, self.delimiter)
        values = {}
        for cell, own in readings.items():
            if not (own or cell == "" or numbers.is_failure(cell)):
                if not self.headed:
                    advice += f", or give the line of the names with {self.form.option('header')}"
                raise InputError(
                    f"{self.place(name, cell)} must hold a number, but has {cell!r}; correct it"
                    f"{advice}."
                )
            if (value := numbers.value(own, mark)) is None:
                marks = (self.form.option("decimal", mark) for mark in ".,")
                remedy = f"give the decimal mark with {' or '.join(marks)}"
                raise InputError(
                    f"{self.place(name, cell)} has {cell}, which may be {own['.']:.15g} or "
                    f"{own[',']:.15g}; "
                    + ("write its column with one decimal mark." if self.form.decimal else remedy)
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

    def _is_numeric(self, name: str) -> bool:
        cells = {*self.cells[name]} - {""}
        return all(numbers.readings(cell) or numbers.is_failure(cell) for cell in cells)

    @cached_property
    def _shown(self) -> Counter[str]:
        """How many different cells, in the columns of numbers, show each decimal mark."""
        written = {
            cell for name in filter(self._is_numeric, self.cells) for cell in self.cells[name]
        }
        return Counter(
            mark for cell in written for mark in numbers.marks_shown([numbers.readings(cell)])
        )


def as_read(cell: Cell, value: float) -> Cell:
    """What stands for a `cell` once its `value` is known. One with no number stays as it is."""
    if math.isnan(value):
        return cell
    return Percentage(value) if is_percentage(cell) else value


def is_percentage(cell: Cell) -> bool:
    return str(cell).endswith("%") and bool(numbers.readings(cell))
