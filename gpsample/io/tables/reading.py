"""One reader for every table: it finds the layout, and converts nothing behind the user's back."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from gpsample.core import InputError
from gpsample.core.table_form import TableForm, split_name
from gpsample.io.tables import assembly, exports, sources, splitting, suggestions, workbooks
from gpsample.io.tables.rows import Row
from gpsample.io.tables.sources import MOST_PREAMBLE, MOST_ROWS, Source
from gpsample.io.tables.table import Table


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
    r"""Read a table of CSV, TSV, whitespace-separated text or xlsx, as people save them.

    Args:
        source: A path, an open file, or "-" for standard input. A path that ends in .gz, .bz2,
            .xz or .zip is unpacked.
        sheet: A workbook's sheet, by name or from 1. By default it is the first that has a number.
        header: The line of the names, or 0 for none. By default it is found, as are the next three.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1251".
        text: Columns to keep as text, though some of their cells are numbers.
        keep_summaries: Whether to keep rows such as "Total", which are left out with a warning.

    Returns:
        A frame with a row for each run. Numbers are floats, with NaN for an empty cell or an
            error. `attrs["empty"]` lists each column's empty rows, which tells pending runs from
            failed ones, and `attrs["units"]` has the units by column.

    Examples:
        >>> import io
        >>> table = gs.read_table(io.StringIO("gap;force\nmm;N\n0,5;1,2\n1;2,1\n"))
        >>> table["gap"].tolist()
        [0.5, 1.0]
        >>> table.attrs["units"]
        {'gap': 'mm', 'force': 'N'}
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
    return _as_frame(table, text_columns=[text] if isinstance(text, str) else list(text))


def _as_frame(table: Table, text_columns: list[str]) -> pd.DataFrame:
    """Return the `table` with its columns converted. Dates, words and `text_columns` stay text."""
    as_text = table.find_all(text_columns)
    columns: dict[str, list[str] | list[float]] = {}
    empty_rows = {}
    for name, cells in table.cells.items():
        if name in as_text or table.is_date(name) or table.is_text(name):
            columns[name] = table.text(name)
        else:
            columns[name] = table.numbers(name, advice=", or name the column in text=")
        if "" in cells:
            empty_rows[name] = [row for row, cell in enumerate(cells) if cell == ""]
    frame = pd.DataFrame(columns)
    frame.attrs.update(units=table.units, empty=empty_rows)
    return frame


def load_table(
    source: Source,
    *,
    most: int = MOST_ROWS,
    widest: float = math.inf,
    keep_index: bool = False,
    **options: Any,
) -> Table:
    """Return the table in a file, with its cells as they are written.

    Args:
        source: As for `read_table`. A path may end in options, as "runs.xlsx:sheet=2" does.
        most: The number of rows beyond which it is refused.
        widest: The number of columns beyond which it is refused.
        keep_index: Whether to keep a first column that has no name and only labels the rows.
        options: Those of a `TableForm`.
    """
    if isinstance(source, str | os.PathLike):
        source, options_in_name = split_name(os.fspath(source))
        options |= options_in_name
    form = TableForm(**options)
    name, data = sources.fetch(source)
    table = Table(name, cells={}, lines=[], form=form, delimiter="")
    if workbooks.is_workbook(data):
        rows = _sheet_rows(table, data, most=most, widest=widest)
        assembly.fill(table, rows, keep_index=keep_index)
    else:
        text = _text(table, data, most=most, widest=widest)
        _fill_from_text(table, text, keep_index=keep_index)
    if not table.lines:
        raise InputError(
            f"{name} must have a header and at least one row of results.{table.elsewhere}"
        )
    sources.require_few(len(table.lines), most, name)
    return table


def _sheet_rows(table: Table, data: bytes, most: int, widest: float) -> list[Row]:
    """Return the rows of a workbook's sheet, with a remark if there were others to choose."""
    sheet = workbooks.read_sheet(data, table.name, sheet=table.form.sheet, most_rows=most)
    if sheet.others:
        option = table.form.option("sheet")
        words = f"Read the sheet {sheet.title!r}; {option} chooses among {', '.join(sheet.others)}."
        table.remark(words)
        table.elsewhere = f" {words}"
    width = max((len(row.cells) for row in sheet.rows), default=0)
    sources.require_narrow(width, widest, table.name)
    return sheet.rows


def _text(table: Table, data: bytes, most: int, widest: float) -> str:
    """Return the text of a file that is no workbook. One far too large is refused unsplit."""
    if table.form.sheet is not None:
        option = table.form.option("sheet")
        raise InputError(f"{option} is for an xlsx workbook, but {table.name} is text.")
    text, remarks = sources.text_of(data, table.name, table.form)
    table.remarks += remarks
    filled_lines = len(re.findall(r"\w.*", text))
    sources.require_few(filled_lines - MOST_PREAMBLE, most, table.name)
    sources.require_narrow(splitting.width_of(text), widest, table.name)
    return text


def _fill_from_text(table: Table, text: str, keep_index: bool) -> None:
    """Give the `table` the columns in `text`, and the rows that `suggest` has appended to it."""
    text, appended = suggestions.split_off(text)
    added = exports.added_columns(text)
    text = exports.as_plain_table(text)
    table.delimiter = table.form.separator or splitting.delimiter_of(text)
    rows = splitting.split(text, table.delimiter)
    assembly.fill(table, rows, keep_index=keep_index, text=text)
    # The user counts the columns as they are in the file.
    table.places = {place - added: name for place, name in table.places.items() if place > added}
    suggestions.append(table, appended)
