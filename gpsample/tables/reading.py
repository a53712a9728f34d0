"""One reader for every table: it finds the layout, and converts nothing behind the user's back."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from gpsample.core import InputError, unknown
from gpsample.tables import exports, labels, numbers, sources, splitting
from gpsample.tables.layout import find_layout
from gpsample.tables.sources import MOST_ROWS, Cell, Row, Source, Unsaved
from gpsample.tables.writing import unguarded

_APPENDED = re.compile(r"^.*,predicted_mean,predicted_std\b", re.MULTILINE)
_WITH_UNIT = re.compile(r"(.*?)\s*[\[(][^\[(]*[\])]")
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

    @classmethod
    def read(
        cls,
        source: Source,
        sheet: str | int | None = None,
        header: int | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        most: int = MOST_ROWS,
        widest: float = math.inf,
    ) -> "Table":
        """Read up to `most` rows and `widest` columns. `read_table` describes the rest."""
        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
        if len(delimiter := splitting.DELIMITERS.get(delimiter or "", delimiter or "")) > 1:
            raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
        (name, data), remarks, appended = sources.fetch(source), list[str](), list[Row]()
        if sources.is_workbook(data):
            rows, remarks = sources.sheet_rows(data, name, sheet, most)
            sources.require_narrow(max((len(row.cells) for row in rows), default=0), widest, name)
        elif sheet is not None:
            raise InputError(f"--sheet is for an xlsx workbook, but {name} is text.")
        else:
            text, remarks = sources.decode(data, name, encoding)
            text = re.sub("\r*\n|\r", "\n", text)
            sources.require_few(len(re.findall(r"\w.*", text)) - 100, most, name)
            sources.require_narrow(splitting.width_of(text), widest, name)
            text, appended = _part_at_suggestions(text)
            text = exports.plain(text)
            rows = splitting.split(text, delimiter := delimiter or splitting.delimiter_of(text))
        top, units, body = find_layout(rows, header, name)
        if top.cells and delimiter == " " and {len(r.cells) for r in body} == {len(top.cells) + 1}:
            top = top._replace(cells=["", *top.cells])  # the index has no name
        body = _within(top, body, name, remarks, delimiter)
        table = cls(name, {}, [row.line for row in body], {}, decimal, delimiter, remarks)
        table._fill(top, units, body)
        table._name_parameters(exports.parameters(rows[:1000], top))
        table._append(appended)
        if header is None and not top.cells and body and rows[0].line < body[0].line:
            remarks.append(
                f"No line above line {body[0].line} of {name} has a name for each column, so they "
                "are column1, column2, …; --header gives the line."
            )
        if not table.lines:
            raise InputError(f"{name} must have a header and at least one row of results.")
        sources.require_few(len(table.lines), most, name)
        return table

    def match(self, wanted: str, by_position: bool = True) -> str | None:
        """The column called `wanted`, but for case, spaces and a unit, or with that number."""
        for key in str, str.casefold, _key, lambda name: _key(_WITH_UNIT.sub(r"\1", name)):
            if len(found := [name for name in self.cells if key(name) == key(wanted.strip())]) == 1:
                return found[0]
        meant = {own for other, own in self.aliases.items() if _key(other) == _key(wanted)}
        if len(meant) == 1:
            return meant.pop()
        place = re.fullmatch(r"(?:x|c|col|column)?_?(\d+)" if not self.headed else r"(\d+)", wanted)
        if by_position and place and 1 <= int(place[1]) <= len(self.cells):
            return [*self.cells][int(place[1]) - 1]
        return None

    def find(self, wanted: str) -> str:
        """Like `match`, for a column that must be there."""
        if (name := self.match(wanted)) is None:
            raise unknown("column", wanted, self.cells)
        return name

    def is_text(self, name: str) -> bool:
        """Whether the column has words and no number."""
        cells = {*self.cells[name]} - {""}
        return not any(map(numbers.readings, cells)) and not all(map(numbers.is_failure, cells))

    def is_date(self, name: str) -> bool:
        """Whether the column holds dates or times of day."""
        cells = {*self.cells[name]} - {""}
        return bool(cells) and all(_DATE.fullmatch(str(cell)) for cell in cells)

    def text(self, name: str) -> list[str]:
        """The column's cells as text."""
        self._require_saved(self.cells[name])
        return [unguarded(c) if isinstance(c, str) else f"{c:.15g}" for c in self.cells[name]]

    def numbers(self, name: str, advice: str = "") -> list[float]:
        """The column's numbers, with NaN for an empty cell or a failure."""
        self._require_saved(self.cells[name])
        if self.decimal != "," and (plain := numbers.all_plain(self.cells[name])) is not None:
            return plain
        readings = {cell: numbers.readings(cell) for cell in self.cells[name]}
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

    def values(self, name: str) -> list[float] | list[str]:
        """The column's numbers if all its cells are such, and otherwise its text."""
        plain = all(cell == "" or numbers.readings(cell) for cell in {*self.cells[name]})
        padded = any(re.match(r"0\d", str(cell)) for cell in self.cells[name])  # as labels are
        return self.numbers(name) if plain and not padded else self.text(name)

    def place(self, name: str, cell: Cell) -> str:
        """Where `cell` first stands in the column, in words."""
        return f"Line {self.lines[self.cells[name].index(cell)]}, column {name!r} of {self.name}"

    def _require_saved(self, cells: list[Cell]) -> None:
        for cell in cells:
            if isinstance(cell, Unsaved):
                raise cell.fault(self.name)

    def _name_parameters(self, parameters: dict[str, tuple[str, str]]) -> None:
        for column in self.cells:
            if (number := column.partition(" - ")[0]) in parameters:
                name, unit = parameters[number]
                others = [number, name, f"{number} - {name}"]
                self.aliases |= dict.fromkeys([*others, *(f"{o} [{unit}]" for o in others)], column)
                self.units = {column: unit} | self.units if unit else self.units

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

    def _fill(self, top: Row, units: Row, body: list[Row]) -> None:
        self.headed = bool(top.cells)
        self._require_saved(top.cells)
        for place in range(max(len(row.cells) for row in [top, *body])):
            name, cells = " ".join(str(top.at(place)).split()), [row.at(place) for row in body]
            filled = [cell for cell in cells if cell != ""]
            unnamed = not name or re.fullmatch(r"Unnamed: \d+", name)
            index = self.headed and not self.cells and len({*filled}) == len(filled)
            if unnamed and (index or not filled):
                continue
            name = f"column{len(self.cells) + 1}" if unnamed else unguarded(name)
            if name in self.cells:
                raise InputError(
                    f"Column {place + 1} of {self.name} repeats the name {name!r}; rename it."
                )
            if parts := exports.parts(cells):
                self.cells |= {f"{name}.{part}": [*own] for part, own in parts.items()}
                both = " and ".join(f"{name}.{part}" for part in parts)
                self.remarks.append(f"{name!r} is read as {both}.")
                continue
            self.cells[name] = cells
            unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", str(units.at(place)))
            if unit.strip("-–—/ 1"):
                self.units[name] = unit

    def _append(self, rows: list[Row]) -> None:
        """Take in, by name, the `rows` that `suggest` wrote under a header of its own."""
        places: dict[str | None, int] = {}
        for row in rows:
            if "predicted_mean" in row.cells:
                places = {self.match(unguarded(str(c)), False): i for i, c in enumerate(row.cells)}
            elif not row.comment:
                self.lines.append(row.line)
                for name, cells in self.cells.items():
                    cell = row.at(places[name]) if name in places else ""
                    cells.append(numbers.readings(cell).get(".", cell))


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text or xlsx, however it was saved or packed.

    Numbers are floats, with NaN for an empty cell or an error. `attrs["empty"]` lists each
    column's empty rows, which tells pending runs from failed ones, and `attrs["units"]` has units.

    Args:
        source: A path, an open file, or "-" for standard input.
        sheet: A workbook's sheet, by name or from 1. By default it is the first that has cells.
        header: The line of the names, or 0 for none. By default it is found, as are the next three.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1251".
        text: Columns to keep as text, though some of their cells are numbers.
    """
    table = Table.read(source, sheet, header, delimiter, decimal, encoding)
    words = {table.find(name) for name in ([text] if isinstance(text, str) else text)}
    words |= {name for name in table.cells if table.is_date(name) or table.is_text(name)}
    advice = ", or name the column in text="
    columns = {n: table.text(n) if n in words else table.numbers(n, advice) for n in table.cells}
    frame = pd.DataFrame(columns)
    empty = {n: [i for i, c in enumerate(cells) if c == ""] for n, cells in table.cells.items()}
    frame.attrs.update(units=table.units, empty={n: rows for n, rows in empty.items() if rows})
    return frame


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", labels.key(name))


def _part_at_suggestions(text: str) -> tuple[str, list[Row]]:
    """The table's own text, and the rows of any output of `suggest` that was appended to it."""
    if ",predicted_mean," not in text:
        return text, []
    starts = (found.start() for found in _APPENDED.finditer(text))
    if (start := next((s for s in starts if re.search(r"\d.*\n.*\d", text[:s])), None)) is None:
        return text, []
    # If the table did not end its last line, the new header is glued to a number.
    glued = re.match(
        r"(?=[-+.\d]).*?[\d,;\t](?=[^\W\d]\w*,(?:[^\W\d]\w*,)*predicted_m)", text[start:]
    )
    start += glued.end() if glued else 0
    return text[:start], splitting.split(text[start:], ",", text.count("\n", 0, start) + 1)


def _within(top: Row, body: list[Row], name: str, remarks: list[str], delimiter: str) -> list[Row]:
    """The rows, less any predictions of `suggest` that were pasted beyond the header's end."""
    width = len(top.cells) or sorted(len(row.cells) for row in body)[len(body) * 3 // 4]
    for row in body:
        extra = row.cells[width:]
        added = (numbers.readings(c) or str(c).lower() in ("true", "false") for c in extra)
        predictions = len(extra) > 1 and all(added) and "." in str(extra)
        # Between spaces a missing cell leaves no trace, so only a last one or two may be missing.
        if (extra and not predictions) or (delimiter == " " and len(row.cells) < width - 2):
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} cells, but the table has {width} "
                "columns; correct it, or give --delimiter or --header if they were misjudged."
            )
    if wide := [row.line for row in body if len(row.cells) > width]:
        remarks.append(f"From line {wide[0]}, numbers beyond the last column are left out.")
    return [row._replace(cells=row.cells[:width]) for row in body] if wide else body
