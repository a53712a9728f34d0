"""One reader for every table: it finds the layout, and converts nothing behind the user's back."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from gpsample.core import InputError, numbers
from gpsample.core.numbers import Cell
from gpsample.core.table_form import TableForm, split_name
from gpsample.io.tables import exports, sources, splitting, suggestions, workbooks
from gpsample.io.tables.layout import Layout, find_layout
from gpsample.io.tables.sources import MOST_ROWS, Row, Source
from gpsample.io.tables.summary_rows import summary_rows
from gpsample.io.tables.table import Table
from gpsample.io.tables.writing import unguarded


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: Iterable[str] = (),
    keep_summaries: bool = False,
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text or xlsx, however it was saved or packed.

    Numbers are floats, with NaN for an empty cell or an error. `attrs["empty"]` lists each
    column's empty rows, which tells pending runs from failed ones, and `attrs["units"]` has units.

    Args:
        source: A path, an open file, or "-" for standard input.
        sheet: A workbook's sheet, by name or from 1. By default it is the first that has a number.
        header: The line of the names, or 0 for none. By default it is found, as are the next three.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1251".
        text: Columns to keep as text, though some of their cells are numbers.
        keep_summaries: Whether to keep rows such as "Total", which are left out with a warning.
    """
    table = load_table(
        source,
        sheet=sheet,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        keep_summaries=keep_summaries,
        given_as="keyword",
    )
    table.warn_of_omissions()
    words = {*table.find_all([text] if isinstance(text, str) else [*text])}
    words |= {name for name in table.cells if table.is_date(name) or table.is_text(name)}
    advice = ", or name the column in text="
    columns = {n: table.text(n) if n in words else table.numbers(n, advice) for n in table.cells}
    frame = pd.DataFrame(columns)
    empty = {n: [i for i, c in enumerate(cells) if c == ""] for n, cells in table.cells.items()}
    frame.attrs.update(units=table.units, empty={n: rows for n, rows in empty.items() if rows})
    return frame


def load_table(
    source: Source,
    *,
    most: int = MOST_ROWS,
    widest: float = math.inf,
    keep_index: bool = False,
    **options: Any,
) -> Table:
    """Read up to `most` rows and `widest` columns.

    Args:
        source: As for `read_table`. A path may end in options, as "runs.xlsx:sheet=2" does.
        keep_index: Whether to keep a first column that has no name and only labels the rows.
        options: Those of a `TableForm`.
    """
    if isinstance(source, str | os.PathLike):
        source, in_name = split_name(os.fspath(source))
        options |= in_name
    form = TableForm(**options)
    name, data = sources.fetch(source)
    table = Table(name, {}, [], form=form, delimiter="")
    text, appended, added = "", list[Row](), 0
    if workbooks.is_workbook(data):
        rows = _sheet_rows(table, data, most, widest)
    else:
        text, appended = suggestions.parted(_text(table, data, most, widest))
        added = exports.added_columns(text)
        text = exports.plain(text)
        table.delimiter = form.separator or splitting.delimiter_of(text)
        rows = splitting.split(text, table.delimiter)
    rows = exports.with_times(rows, form.decimal, name)
    try:
        layout = find_layout(rows, form, name)
    except InputError as error:
        raise InputError(f"{error}{table.elsewhere}") from None
    _note_skipped(table, rows, layout)
    top, body = layout.header, _without_summaries(table, layout.body)
    spaced = table.delimiter == " "
    if top.cells and spaced and {len(row.cells) for row in body} == {len(top.cells) + 1}:
        top = top._replace(cells=["", *top.cells])  # the index has no name
    body = _within(table, top, body, text)
    table.lines = [row.line for row in body]
    _fill(table, top, layout.units, body, keep_index)
    table.places = {place - added: k for place, k in table.places.items() if place > added}
    _name_parameters(table, exports.parameters(rows[:1000], top))
    suggestions.take_in(table, appended)
    if not table.lines:
        raise InputError(
            f"{name} must have a header and at least one row of results.{table.elsewhere}"
        )
    sources.require_few(len(table.lines), most, name)
    return table


def _sheet_rows(table: Table, data: bytes, most: int, widest: float) -> list[Row]:
    """The rows of a workbook's sheet."""
    title, rows, others = workbooks.read_sheet(data, table.name, table.form.sheet, most)
    if others:
        option = table.form.option("sheet")
        words = f"Read the sheet {title!r}; {option} chooses among {', '.join(others)}."
        table.remark(words)
        table.elsewhere = f" {words}"
    sources.require_narrow(max((len(row.cells) for row in rows), default=0), widest, table.name)
    return rows


def _text(table: Table, data: bytes, most: int, widest: float) -> str:
    """The text of a file that is no workbook, with plain line ends."""
    if table.form.sheet is not None:
        option = table.form.option("sheet")
        raise InputError(f"{option} is for an xlsx workbook, but {table.name} is text.")
    text, table.remarks = sources.decode(data, table.name, table.form)
    text = re.sub("\r*\n|\r", "\n", text)
    sources.require_few(len(re.findall(r"\w.*", text)) - 100, most, table.name)
    sources.require_narrow(splitting.width_of(text), widest, table.name)
    return text


def _omit(table: Table, words: str) -> None:
    table.remark(words)
    table.omissions.append(words)


def _note_skipped(table: Table, rows: list[Row], layout: Layout) -> None:
    """Tell of those `rows` that the `layout` leaves out, if they may have been meant otherwise."""
    for row in layout.types:
        table.remark(f"Line {row.line} holds the columns' types, and is skipped.")
    if not layout.body:
        return
    top, first, form = layout.header, layout.body[0], table.form
    like_runs = [
        str(row.line)
        for row in rows
        if row.comment
        and row.line > (top.line or first.line)
        and len(row.cells) == len(first.cells)
        and numbers.readings(row.cells[-1])
    ]
    if like_runs:
        lines = ", ".join(like_runs[:10])
        _omit(table, f"Left out of {table.name} as a comment: line {lines}; quote a leading #.")
    if form.header is None and not top.cells:
        table.elsewhere += f" No line of names was found; {form.option('header')} gives it."
    above = [row for row in rows if row.line < (top.line or first.line)]
    if form.header is not None or not above:
        return
    if top.cells:
        if len(above[-1].cells) >= len(top.cells) and not above[-1].comment:
            option = form.option("header")
            table.elsewhere += f" The names are read from line {top.line}; {option} gives another."
        return
    cells = (str(cell) for row in layout.body[:300] for cell in row.cells)
    split_numbers = table.delimiter == "," and all(re.fullmatch(r"-?\d+", cell) for cell in cells)
    if split_numbers and not (form.delimiter or above[-1].comment):
        raise InputError(
            f"The commas in line {first.line} of {table.name} may be decimal marks, or part "
            f"columns that have no names; give {form.option('delimiter', ';')} for the one, or "
            f"{form.option('header', 0)} for the other."
        )
    table.remark(
        f"No line above line {first.line} of {table.name} has a name for each column, so they "
        f"are column1, column2, …; {form.option('header')} gives the line."
    )


def _without_summaries(table: Table, body: list[Row]) -> list[Row]:
    """The rows of `body` that do not sum up others. The rest are noted in the `table`."""
    if not table.form.keep_summaries:
        table.summaries = summary_rows(body, table.form, table.name)
    if table.summaries:
        lines = ", ".join(f"{line} ({label})" for line, label in [*table.summaries.items()][:10])
        _omit(
            table,
            f"Left out of {table.name} as a summary of other rows: line {lines}; "
            f"{table.form.option('keep_summaries', True)} keeps it.",
        )
    return [row for row in body if row.line not in table.summaries]


def _fill(table: Table, top: Row, units: Row, body: list[Row], keep_index: bool) -> None:
    """Give the `table` its columns, under the names in `top`."""
    table.headed = bool(top.cells)
    table.require_saved(top.cells)
    for place in range(max(len(row.cells) for row in [top, *body])):
        name = " ".join(str(top.at(place)).split())
        cells = [row.at(place) for row in body]
        filled = [cell for cell in cells if cell != ""]
        unnamed = not name or re.fullmatch(r"Unnamed: \d+", name)
        may_be_index = table.headed and not table.cells and not keep_index
        if unnamed and (not filled or (may_be_index and _labels_rows(filled))):
            continue
        name = f"column{place + 1}" if unnamed else unguarded(name)
        if name in table.cells:
            raise InputError(
                f"Column {place + 1} of {table.name} repeats the name {name!r}; rename it, or give "
                f"{table.form.option('header')} if line {top.line} does not hold the names."
            )
        if parts := exports.parts(cells):
            table.cells |= {f"{name}.{part}": [*values] for part, values in parts.items()}
            both = " and ".join(f"{name}.{part}" for part in parts)
            table.remarks.append(f"{name!r} is read as {both}.")
            continue
        table.cells[name] = cells
        table.places[place + 1] = name
        unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", str(units.at(place)))
        if unit.strip("-–—/ 1") and not numbers.is_failure(unit):
            table.units[name] = unit


def _labels_rows(cells: list[Cell]) -> bool:
    """Whether a column can be an index: its `cells` all differ, and are words or whole numbers."""
    values = (value for cell in cells for value in numbers.readings(cell).values())
    return len({*cells}) == len(cells) and all(value.is_integer() for value in values)


def _name_parameters(table: Table, parameters: dict[str, tuple[str, str]]) -> None:
    for column in table.cells:
        if (number := column.partition(" - ")[0]) in parameters:
            name, unit = parameters[number]
            others = [number, name, f"{number} - {name}"]
            table.aliases |= dict.fromkeys([*others, *(f"{o} [{unit}]" for o in others)], column)
            table.units = {column: unit} | table.units if unit else table.units


def _within(table: Table, top: Row, body: list[Row], text: str) -> list[Row]:
    """The rows, less any predictions of `suggest` that were pasted beyond the header's end."""
    if not body:
        return body
    width = len(top.cells) or sorted(len(row.cells) for row in body)[len(body) * 3 // 4]
    spaced = table.delimiter == " "
    for row in body:
        extra = row.cells[width:]
        flags = [numbers.truth(cell) is not None for cell in extra]
        added = (flag or numbers.readings(cell) for cell, flag in zip(extra, flags, strict=True))
        predictions = len(extra) > 2 and all(added) and any(flags)  # as `extrapolated` is one
        # Between spaces a missing cell leaves no trace, so only a last one or two may be missing.
        if (extra and not predictions) or (spaced and len(row.cells) < width - 2):
            raise InputError(
                f"Line {row.line} of {table.name} has {len(row.cells)} cells, but the table has "
                f"{width} columns; correct it, or give {table.form.option('delimiter')} or "
                f"{table.form.option('header')} if they were misjudged."
            )
    holed = splitting.holed_line(text, body, width) if spaced else None
    if holed is not None:
        raise InputError(
            f"Line {holed} of {table.name} lacks a cell, and spaces do not show which; write NaN "
            "in its place."
        )
    if wide := [row.line for row in body if len(row.cells) > width]:
        table.remark(f"From line {wide[0]}, predictions beyond the last column are left out.")
    return [row._replace(cells=row.cells[:width]) for row in body] if wide else body
