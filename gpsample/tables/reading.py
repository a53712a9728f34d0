"""One reader for every table: it finds the layout, and converts nothing behind the user's back."""

import math
import re
from collections.abc import Iterable

import pandas as pd

from gpsample.core import InputError, numbers, warn
from gpsample.tables import exports, sources, splitting, workbooks
from gpsample.tables.layout import find_layout
from gpsample.tables.sources import MOST_ROWS, Row, Source
from gpsample.tables.summary_rows import summary_rows
from gpsample.tables.table import Table, is_percentage
from gpsample.tables.writing import unguarded

_APPENDED = re.compile(r"^.*,predicted_mean,predicted_std\b", re.MULTILINE)
_KEEP = "--keep-summaries"


class _Percentage(float):
    """One that `suggest` wrote, so with a decimal point whatever the table's own mark."""

    def __str__(self) -> str:
        return f"{float(self):.15g}%"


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
        sheet: A workbook's sheet, by name or from 1. By default it is the first that has cells.
        header: The line of the names, or 0 for none. By default it is found, as are the next three.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1251".
        text: Columns to keep as text, though some of their cells are numbers.
        keep_summaries: Whether to keep rows such as "Total", which are left out with a warning.
    """
    table = load_table(
        source, sheet, header, delimiter, decimal, encoding, keep_summaries=keep_summaries
    )
    for remark in (remark for remark in table.remarks if _KEEP in remark):
        warn(remark.replace(_KEEP, "keep_summaries=True"))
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
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    most: int = MOST_ROWS,
    widest: float = math.inf,
    keep_summaries: bool = False,
) -> Table:
    """Read up to `most` rows and `widest` columns. `read_table` describes the rest."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if len(delimiter := splitting.DELIMITERS.get(delimiter or "", delimiter or "")) > 1:
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}.")
    (name, data), remarks, appended = sources.fetch(source), list[str](), list[Row]()
    elsewhere = ""
    if workbooks.is_workbook(data):
        title, rows, others = workbooks.read_sheet(data, name, sheet, most)
        if others:
            remarks = [f"Read the sheet {title!r}; --sheet chooses among {', '.join(others)}."]
            elsewhere = f" {remarks[0]}"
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
    try:
        top, units, body, types = find_layout(rows, header, name)
    except InputError as error:
        raise InputError(f"{error}{elsewhere}") from None
    remarks += [f"Line {row.line} holds the columns' types, and is skipped." for row in types]
    summaries = {} if keep_summaries else summary_rows(body)
    body = [row for row in body if row.line not in summaries]
    if top.cells and delimiter == " " and {len(r.cells) for r in body} == {len(top.cells) + 1}:
        top = top._replace(cells=["", *top.cells])  # the index has no name
    body = _within(top, body, name, remarks, delimiter)
    table = Table(name, {}, [row.line for row in body], {}, decimal, delimiter, remarks)
    table.summaries, table.elsewhere = summaries, elsewhere
    if summaries:
        rows_out = ", ".join(f"{line} ({label})" for line, label in [*summaries.items()][:10])
        remarks.append(
            f"Left out of {name} as a summary of other rows: line {rows_out}; {_KEEP} keeps it."
        )
    _fill(table, top, units, body)
    _name_parameters(table, exports.parameters(rows[:1000], top))
    _append(table, appended)
    if header is None and not top.cells and body and rows[0].line < body[0].line:
        remarks.append(
            f"No line above line {body[0].line} of {name} has a name for each column, so they "
            "are column1, column2, …; --header gives the line."
        )
    if not table.lines:
        raise InputError(f"{name} must have a header and at least one row of results.{elsewhere}")
    sources.require_few(len(table.lines), most, name)
    return table


def _fill(table: Table, top: Row, units: Row, body: list[Row]) -> None:
    table.headed = bool(top.cells)
    table.require_saved(top.cells)
    for place in range(max(len(row.cells) for row in [top, *body])):
        name, cells = " ".join(str(top.at(place)).split()), [row.at(place) for row in body]
        filled = [cell for cell in cells if cell != ""]
        unnamed = not name or re.fullmatch(r"Unnamed: \d+", name)
        index = table.headed and not table.cells and len({*filled}) == len(filled)
        if unnamed and (index or not filled):
            continue
        name = f"column{len(table.cells) + 1}" if unnamed else unguarded(name)
        if name in table.cells:
            raise InputError(
                f"Column {place + 1} of {table.name} repeats the name {name!r}; rename it."
            )
        if parts := exports.parts(cells):
            table.cells |= {f"{name}.{part}": [*own] for part, own in parts.items()}
            both = " and ".join(f"{name}.{part}" for part in parts)
            table.remarks.append(f"{name!r} is read as {both}.")
            continue
        table.cells[name] = cells
        unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", str(units.at(place)))
        if unit.strip("-–—/ 1"):
            table.units[name] = unit


def _name_parameters(table: Table, parameters: dict[str, tuple[str, str]]) -> None:
    for column in table.cells:
        if (number := column.partition(" - ")[0]) in parameters:
            name, unit = parameters[number]
            others = [number, name, f"{number} - {name}"]
            table.aliases |= dict.fromkeys([*others, *(f"{o} [{unit}]" for o in others)], column)
            table.units = {column: unit} | table.units if unit else table.units


def _append(table: Table, rows: list[Row]) -> None:
    """Take in, by name, the `rows` that `suggest` wrote under a header of its own."""
    places: dict[str, int] = {}
    for row in rows:
        if "predicted_mean" in row.cells:
            written = [unguarded(str(cell)) for cell in row.cells]
            places = {own: written.index(k) for k, own in table.columns_for(written).items()}
        elif not row.comment:
            table.lines.append(row.line)
            for name, cells in table.cells.items():
                cell = row.at(places[name]) if name in places else ""
                value = numbers.readings(cell).get(".", cell)
                cells.append(_Percentage(value) if is_percentage(cell) else value)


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
