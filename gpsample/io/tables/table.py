"""Cells under names: finding a column, and converting it only when it is asked for."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from gpsample.core import InputError, names, numbers, unknown, warn
from gpsample.core.numbers import Cell, Readings
from gpsample.core.table_form import TableForm
from gpsample.core.units import same_unit
from gpsample.io.tables import decimal_marks
from gpsample.io.tables.rows import Unsaved
from gpsample.io.tables.writing import unguarded

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(\d\d)?|\d\d?:\d\d.*)"
    r"([T ,].*)?"
)
_MOST_LISTED = 20  # columns in an error


class Percentage(float):
    """A percentage that has been read, and so has a decimal point whatever the table's mark."""

    def __str__(self) -> str:
        return f"{float(self):.15g}%"


@dataclass(eq=False)
class Table:
    """Cells under names. A column is converted only when it is asked for.

    Attributes:
        name: What messages call the file.
        cells: The columns by name, as they are written.
        lines: Each row's line in the file.
        units: By column, those that are stated apart from its name.
        form: The reader's options, as the user gave them.
        delimiter: What parts the cells in the file; empty for a workbook.
        remarks: What the user should know of how the file was read.
        headed: Whether the file names its columns.
        aliases: The column that each of some other names stands for.
        summaries: The label of each line that sums up other rows, and was left out.
        elsewhere: Where else to look for a column that it lacks, as the end of a message.
        omissions: Those of the remarks that tell of rows that were left out.
        places: The column that each number stands for, as counted in the file from 1.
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

    # Finding a column

    def match(self, wanted: str, by_position: bool = True) -> str | None:
        """Return the column that `find` would give, or None. Nothing is remarked."""
        return self._matches([wanted], by_position).get(wanted)

    def find(self, wanted: str) -> str:
        """Return the column called `wanted`, or else the only one like it, or of that number."""
        return self.find_all([wanted])[0]

    def find_all(self, wanted: Sequence[str]) -> list[str]:
        """Return the column for each of several names, of which no two may need the same."""
        columns = self.columns_for(wanted, by_position=True)
        for name in wanted:
            if name not in columns:
                raise self._no_column_for(name)
        return [columns[name] for name in wanted]

    def columns_for(
        self, wanted: Sequence[str], units: Mapping[str, str] = {}, by_position: bool = False
    ) -> dict[str, str]:
        """Return the column for each of the `wanted` names that has one. A guess is remarked.

        Args:
            units: By name, the unit that its column must have if it states one.
            by_position: Whether a name may be a column's number.
        """
        columns = self._matches(wanted, by_position)
        for name, column in columns.items():
            self._check_match(name, column, units.get(name))
        for name in wanted:
            if name not in columns:
                self._require_no_other_unit(name, taken=columns.values())
        return columns

    def numbered_columns(self) -> dict[int, str]:
        """Return the column that each number from 1 stands for."""
        return self.places or dict(enumerate(self.cells, 1))

    def _matches(self, wanted: Sequence[str], by_position: bool) -> dict[str, str]:
        """Match the `wanted` names to the columns' names, or else to their aliases or numbers."""
        columns = names.matched(wanted, self.cells)
        for name in wanted:
            if name in columns:
                continue
            aliases = [alias for alias in self.aliases if names.resembles(name, alias)]
            candidates = {self.aliases[alias] for alias in aliases}
            if by_position and not candidates:
                candidates = self._at_position(name)
            if len(candidates) == 1 and candidates.isdisjoint(columns.values()):
                columns[name] = candidates.pop()
        return columns

    def _at_position(self, name: str) -> set[str]:
        """Return the column, if any, that a `name` such as "2" counts to; with no header, "x2"."""
        number = re.fullmatch(r"(\d+)" if self.headed else r"(?:x|c|col|column)?_?(\d+)", name)
        if not number:
            return set()
        column = self.numbered_columns().get(int(number[1]))
        return {column} if column is not None and column in self.cells else set()

    def _no_column_for(self, name: str) -> InputError:
        similar = [column for column in self.cells if names.resembles(name, column)]
        if len(similar) > 1:
            return InputError(f"{name!r} may be {' or '.join(map(repr, similar))}; name one.")
        if name.isdecimal() and self.places:
            counted = [f"{number} is {column!r}" for number, column in self.places.items()]
            return InputError(
                f"Column {name} of {self.name} is empty, absent, of two parts or named twice; "
                f"as counted in the file, {', '.join(counted[:_MOST_LISTED])}."
            )
        return InputError(f"{unknown('column', name, self.cells)}{self.elsewhere}")

    # Units

    def unit_of(self, column: str) -> str:
        """Return the column's unit, from the row of units or from its name; "" if it has none."""
        return self.units.get(column) or names.unit_in(column)

    def label(self, column: str) -> str:
        """Return the column's name with its unit, such as "time [s]"."""
        unit = self.units.get(column)
        return f"{column} [{unit}]" if unit and not names.unit_in(column) else column

    def require_units_of(self, other: "Table") -> None:
        """Refuse a column that the `other` table has in another unit."""
        units_by_stem = {names.parts_of(column)[0]: self.unit_of(column) for column in self.cells}
        for column in other.cells:
            stem = names.parts_of(column)[0]
            ours = self.unit_of(column) if column in self.cells else units_by_stem.get(stem)
            theirs = other.unit_of(column)
            if ours and theirs and not same_unit(ours, theirs):
                raise InputError(
                    f"{other.name} has {stem} in {theirs}, but {self.name} has it in {ours}; "
                    "convert one, or rename it."
                )

    def _check_match(self, name: str, column: str, wanted_unit: str | None) -> None:
        """Remark that `column` is taken for `name` if that is a guess, and compare their units."""
        column_unit = self.units.get(column) or None
        is_counted = name.isdigit() and not self.headed
        if name != column and name not in self.aliases and not is_counted:
            name_bracket = names.parts_of(name)[1]
            column_bracket = names.parts_of(column)[1]
            if name_bracket is None or column_bracket is None:  # the other's may be a unit
                wanted_unit = wanted_unit or name_bracket
                column_unit = column_unit or column_bracket
            assumed = f", in {wanted_unit}" if wanted_unit and not column_unit else ""
            self.remark(f"The column {column!r} of {self.name} is taken for {name!r}{assumed}.")
        column_unit = column_unit or names.unit_in(column)
        names.require_units({name: wanted_unit or ""}, {name: column_unit}, where=self.name)

    def _require_no_other_unit(self, name: str, taken: Collection[str]) -> None:
        """Refuse `gap [m]` for a `name` such as `gap [mm]`, rather than go on without it."""
        ours = names.unit_in(name)
        if not ours:
            return
        stem = names.parts_of(name)[0]
        for column in self.cells:
            theirs = names.unit_in(column)
            is_rival = column not in taken and names.resembles(stem, column)
            if is_rival and theirs and not same_unit(ours, theirs):
                raise self.unit_error(name, ours=ours, theirs=theirs)

    def unit_error(self, name: str, ours: str, theirs: str) -> InputError:
        """Return the error for a table that has the column `name` only in another unit."""
        return InputError(
            f"The model has {names.parts_of(name)[0]} in {ours}, not {theirs} as {self.name} has; "
            f"convert it, and call the column {name!r}."
        )

    # What a column holds

    def is_text(self, name: str) -> bool:
        """Return whether the column has words and no number."""
        cells = self._distinct(name)
        return not any(map(numbers.is_number, cells)) and not all(map(numbers.is_failure, cells))

    def is_numeric(self, name: str) -> bool:
        """Return whether each of the column's cells is a number, a failure or empty."""
        cells = self._distinct(name)
        return all(numbers.is_number(cell) or numbers.is_failure(cell) for cell in cells)

    def is_flag(self, name: str) -> bool:
        """Return whether the column holds only True and False, pass and fail, or the like."""
        cells = [cell for cell in self._distinct(name) if not numbers.is_failure(cell)]
        return bool(cells) and None not in map(numbers.truth, cells)

    def in_percent(self, name: str) -> bool:
        """Return whether the column's numbers have a percent sign."""
        return any(map(is_percentage, self._distinct(name)))

    def is_date(self, name: str) -> bool:
        """Return whether the column holds dates or times of day."""
        cells = self._distinct(name)
        return bool(cells) and all(_DATE.fullmatch(str(cell)) for cell in cells)

    def is_empty(self, name: str) -> bool:
        """Return whether the column has rows, and nothing in them."""
        return set(self.cells[name]) == {""}

    def _distinct(self, name: str) -> set[Cell]:
        return set(self.cells[name]) - {""}

    # Converting a column

    def text(self, name: str) -> list[str]:
        """Return the column's cells as text."""
        cells = self.cells[name]
        self.require_saved(cells)
        return [unguarded(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]

    def numbers(self, name: str, advice: str = "") -> list[float]:
        """Return the column's numbers, with NaN for an empty cell or a failure.

        Args:
            advice: Ends the error for a cell that is no number.
        """
        cells = self.cells[name]
        self.require_saved(cells)
        if self.form.decimal != ",":
            plain = numbers.all_plain(cells)
            if plain is not None:
                return plain
        self._require_one_scale(name)
        readings = {cell: numbers.readings(cell) for cell in cells}
        mark = self._decimal_mark(readings)
        values = {}
        for cell, cell_readings in readings.items():
            if not (cell_readings or numbers.is_missing(cell)):
                raise self._not_a_number(name, cell, advice)
            value = numbers.value(cell_readings, mark)
            if value is None:
                raise self._ambiguous_number(name, cell)
            values[cell] = value
        return [values[cell] for cell in cells]

    def results(self, name: str, advice: str = "") -> list[float]:
        """Return the column's `numbers`; or if it `is_flag`, 1 for true and 0 for false."""
        if not self.is_flag(name):
            return self.numbers(name, advice)
        truths = map(numbers.truth, self.cells[name])
        return [math.nan if truth is None else truth for truth in truths]

    def values(self, name: str) -> list[float] | list[str]:
        """Return the column's numbers if all its cells are plain numbers, and else its text."""
        cells = self._distinct(name)
        has_leading_zero = any(re.match(r"0\d", str(cell)) for cell in cells)  # as labels have
        if has_leading_zero or self.in_percent(name) or not all(map(numbers.is_number, cells)):
            return self.text(name)
        return self.numbers(name)

    def settled(self) -> "Table":
        """Return the table with its numbers read by its decimal mark, so it can join another."""
        columns = dict(self.cells)
        for name in filter(self.is_numeric, self.cells):
            cells = self.cells[name]
            if any(isinstance(cell, str) and re.search("[.,]", cell) for cell in cells):
                pairs = zip(cells, self.numbers(name), strict=True)
                columns[name] = [as_read(cell, value) for cell, value in pairs]
        return replace(self, cells=columns)

    def require_saved(self, cells: list[Cell]) -> None:
        """Refuse `cells` among which is a workbook's formula that was never calculated."""
        for cell in cells:
            if isinstance(cell, Unsaved):
                raise cell.error(self.name)

    def _require_one_scale(self, name: str) -> None:
        """Refuse a column in which 50% stands beside 0.5, which may or may not be the same."""
        cells = self.cells[name]
        percentage = next(filter(is_percentage, cells), None)
        if percentage is None:
            return
        for cell in cells:
            is_nonzero = any(numbers.readings(cell).values())
            if is_nonzero and not is_percentage(cell):
                line = self.lines[cells.index(cell)]
                raise InputError(
                    f"{self.place(name, percentage)} has {percentage}, but line {line} has {cell}; "
                    "write all with %, or none."
                )

    def _decimal_mark(self, column: dict[Cell, Readings]) -> str | None:
        """Return the decimal mark with which to read a `column`, or None if it is not known."""
        given = self.form.decimal
        if not any(map(decimal_marks.is_ambiguous, column.values())):
            return given
        if given is None:
            return decimal_marks.mark_of(column, self._marks_shown, self.delimiter)
        return None if decimal_marks.contradicts(column, given) else given

    @cached_property
    def _marks_shown(self) -> Counter[str]:
        """How many different cells, in the columns of numbers, show each decimal mark."""
        cells = {cell for name in filter(self.is_numeric, self.cells) for cell in self.cells[name]}
        counts = Counter[str]()
        for cell in cells:
            counts.update(numbers.marks_shown([numbers.readings(cell)]))
        return counts

    def _not_a_number(self, name: str, cell: Cell, advice: str) -> InputError:
        if not self.headed:
            advice += f", or give the line of the names with {self.form.option('header')}"
        return InputError(
            f"{self.place(name, cell)} must hold a number, but has {cell!r}; correct it{advice}."
        )

    def _ambiguous_number(self, name: str, cell: Cell) -> InputError:
        if self.form.decimal:
            remedy = "write its column with one decimal mark."
        else:
            options = [self.form.option("decimal", mark) for mark in ".,"]
            remedy = f"give the decimal mark with {' or '.join(options)}"
        readings = numbers.readings(cell)
        return InputError(
            f"{self.place(name, cell)} has {cell}, which may be {readings['.']:.15g} or "
            f"{readings[',']:.15g}; {remedy}"
        )

    # Telling the user

    def place(self, name: str, cell: Cell) -> str:
        """Return where `cell` first stands in the column, as the start of a message."""
        line = self.lines[self.cells[name].index(cell)]
        return f"Line {line}, column {name!r} of {self.name}"

    def remark(self, words: str) -> None:
        """Note something that the user should know, once."""
        if words not in self.remarks:
            self.remarks.append(words)

    def omit(self, words: str) -> None:
        """Note that some rows were left out, as a remark that `warn_of_omissions` repeats."""
        self.remark(words)
        self.omissions.append(words)

    def warn_of_omissions(self) -> None:
        """Warn of rows that were left out, where nothing prints the remarks."""
        for words in self.omissions:
            warn(words)


def as_read(cell: Cell, value: float) -> Cell:
    """Return what stands for a `cell` once its `value` is known. One with none stays as it is."""
    if math.isnan(value):
        return cell
    return Percentage(value) if is_percentage(cell) else value


def is_percentage(cell: Cell) -> bool:
    """Return whether `cell` is a number with a percent sign."""
    return str(cell).endswith("%") and numbers.is_number(cell)
