"""Making a table's named columns of a file's rows, with a remark on each row that is left out."""

import re
from collections.abc import Iterable
from itertools import islice

from gpsample.core import InputError, numbers
from gpsample.core.numbers import Cell
from gpsample.io.tables import exports, splitting
from gpsample.io.tables.layout import Layout, find_layout
from gpsample.io.tables.rows import SAMPLE_ROWS, Row
from gpsample.io.tables.summary_rows import summary_rows
from gpsample.io.tables.table import Table
from gpsample.io.tables.writing import unguarded

_MOST_LISTED = 10  # lines in a remark


def fill(table: Table, rows: list[Row], *, keep_index: bool, text: str = "") -> None:
    """Give an empty `table` the columns, lines, units and remarks that a file's `rows` make.

    Args:
        keep_index: Whether to keep a first column that has no name and only labels the rows.
        text: What the rows were split from, unless they are a workbook's.
    """
    rows = exports.with_times(rows, table.form.decimal, table.name)
    try:
        layout = find_layout(rows, table.form, table.name)
    except InputError as error:
        raise InputError(f"{error}{table.elsewhere}") from None
    _note_skipped(table, rows, layout)
    body = _without_summaries(table, layout.body)
    header = layout.header
    widths = {len(row.cells) for row in body}
    if header.cells and table.delimiter == " " and widths == {len(header.cells) + 1}:
        header = header._replace(cells=["", *header.cells])  # the index has no name
    body = _within_width(table, header, body, text)
    table.lines = [row.line for row in body]
    _add_columns(table, layout._replace(header=header, body=body), keep_index)
    _add_aliases(table, exports.ansys_parameters(rows, header))


def _note_skipped(table: Table, rows: list[Row], layout: Layout) -> None:
    """Tell of those `rows` that the `layout` leaves out, if they may have been meant otherwise."""
    for row in layout.types:
        table.remark(f"Line {row.line} holds the columns' types, and is skipped.")
    if not layout.body:
        return
    first_line = layout.header.line or layout.body[0].line
    comments = [row for row in rows if row.comment and row.line > first_line]
    _note_runs_in_comments(table, comments, width=len(layout.body[0].cells))
    if table.form.header is not None:
        return
    above = [row for row in rows if row.line < first_line]
    option = table.form.option("header")
    if not layout.header.cells:
        table.elsewhere += f" No line of names was found; {option} gives it."
        if above:
            _note_no_names(table, layout.body, last_skipped=above[-1])
    elif above and len(above[-1].cells) >= len(layout.header.cells) and not above[-1].comment:
        table.elsewhere += f" The names are read from line {first_line}; {option} gives another."


def _note_runs_in_comments(table: Table, comments: list[Row], width: int) -> None:
    """Tell of the `comments` that look like runs, as one with the label #2 does."""
    runs = [row for row in comments if len(row.cells) == width and numbers.is_number(row.cells[-1])]
    if runs:
        lines = _listed(str(row.line) for row in runs)
        table.omit(f"Left out of {table.name} as a comment: line {lines}; quote a leading #.")


def _note_no_names(table: Table, body: list[Row], last_skipped: Row) -> None:
    """Tell that the lines above the `body` hold no names, or refuse it if they may hold one."""
    form = table.form
    line = body[0].line
    cells = (str(cell) for row in body[:SAMPLE_ROWS] for cell in row.cells)
    may_be_decimals = table.delimiter == "," and all(re.fullmatch(r"-?\d+", cell) for cell in cells)
    if may_be_decimals and not (form.delimiter or last_skipped.comment):
        raise InputError(
            f"The commas in line {line} of {table.name} may be decimal marks, or part "
            f"columns that have no names; give {form.option('delimiter', ';')} for the one, or "
            f"{form.option('header', 0)} for the other."
        )
    table.remark(
        f"No line above line {line} of {table.name} has a name for each column, so they "
        f"are column1, column2, …; {form.option('header')} gives the line."
    )


def _without_summaries(table: Table, body: list[Row]) -> list[Row]:
    """Return the rows of `body` that do not sum up others. The rest are noted in the `table`."""
    if not table.form.keep_summaries:
        table.summaries = summary_rows(body, table.form, table.name)
    if table.summaries:
        lines = _listed(f"{line} ({label})" for line, label in table.summaries.items())
        table.omit(
            f"Left out of {table.name} as a summary of other rows: line {lines}; "
            f"{table.form.option('keep_summaries', True)} keeps it."
        )
    return [row for row in body if row.line not in table.summaries]


def _listed(lines: Iterable[str]) -> str:
    return ", ".join(islice(lines, _MOST_LISTED))


def _within_width(table: Table, header: Row, body: list[Row], text: str) -> list[Row]:
    """Return the rows, less any predictions of `suggest` that were pasted beyond the header's end.

    Any other row that does not fit the columns is refused.
    """
    if not body:
        return body
    width = len(header.cells)
    if not width:
        # The upper quartile, since pending runs make short rows and faults make long ones.
        width = sorted(len(row.cells) for row in body)[len(body) * 3 // 4]
    _require_width(table, body, width)
    if table.delimiter == " ":
        line = splitting.line_with_gap(text, body, width)
        if line is not None:
            raise InputError(
                f"Line {line} of {table.name} lacks a cell, and spaces do not show which; write "
                "NaN in its place."
            )
    long_lines = [row.line for row in body if len(row.cells) > width]
    if not long_lines:
        return body
    table.remark(f"From line {long_lines[0]}, predictions beyond the last column are left out.")
    return [row._replace(cells=row.cells[:width]) for row in body]


def _require_width(table: Table, body: list[Row], width: int) -> None:
    # Between spaces a missing cell leaves no trace, so only a last one or two may be missing.
    fewest = width - 2 if table.delimiter == " " else 0
    for row in body:
        is_long = len(row.cells) > width and not _are_predictions(row.cells[width:])
        if is_long or len(row.cells) < fewest:
            raise InputError(
                f"Line {row.line} of {table.name} has {len(row.cells)} cells, but the table has "
                f"{width} columns; correct it, or give {table.form.option('delimiter')} or "
                f"{table.form.option('header')} if they were misjudged."
            )


def _are_predictions(cells: list[Cell]) -> bool:
    """Return whether the `cells` are like those of `suggest`: numbers, and `extrapolated`."""
    not_flags = [cell for cell in cells if numbers.truth(cell) is None]
    has_flag = len(not_flags) < len(cells)
    return len(cells) > 2 and has_flag and all(map(numbers.is_number, not_flags))


def _add_columns(table: Table, layout: Layout, keep_index: bool) -> None:
    """Give the `table` the columns of the body, under the names in the header."""
    header = layout.header
    table.headed = bool(header.cells)
    table.require_saved(header.cells)
    width = max(len(row.cells) for row in [header, *layout.body])
    for place in range(width):
        name = " ".join(str(header.at(place)).split())
        cells = [row.at(place) for row in layout.body]
        if not name or re.fullmatch(r"Unnamed: \d+", name):  # as pandas calls such a column
            filled = [cell for cell in cells if cell != ""]
            may_be_index = table.headed and not table.cells and not keep_index
            if not filled or (may_be_index and _labels_rows(filled)):
                continue
            name = f"column{place + 1}"
        name = unguarded(name)
        if name in table.cells:
            raise InputError(
                f"Column {place + 1} of {table.name} repeats the name {name!r}; rename it, or give "
                f"{table.form.option('header')} if line {header.line} does not hold the names."
            )
        _add_column(table, name, cells, number=place + 1, unit_cell=layout.units.at(place))


def _add_column(table: Table, name: str, cells: list[Cell], number: int, unit_cell: Cell) -> None:
    """Add the file's column of this `number`, as two if each of its cells holds two values."""
    parts = {f"{name}.{part}": values for part, values in exports.split_pairs(cells).items()}
    if parts:
        table.cells |= parts
        table.remarks.append(f"{name!r} is read as {' and '.join(parts)}.")
        return
    table.cells[name] = cells
    table.places[number] = name
    unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", str(unit_cell))
    if unit.strip("-–—/ 1") and not numbers.is_failure(unit):
        table.units[name] = unit


def _labels_rows(cells: list[Cell]) -> bool:
    """Return whether the `cells` can be an index: all differ, and are words or whole numbers."""
    values = (value for cell in cells for value in numbers.readings(cell).values())
    return len(set(cells)) == len(cells) and all(value.is_integer() for value in values)


def _add_aliases(table: Table, parameters: dict[str, tuple[str, str]]) -> None:
    """Let the column of each ANSYS parameter go by its number or its name, and give it its unit."""
    for column in table.cells:
        number = column.partition(" - ")[0]
        if number not in parameters:
            continue
        name, unit = parameters[number]
        for alias in number, name, f"{number} - {name}":
            table.aliases[alias] = column
            table.aliases[f"{alias} [{unit}]"] = column
        if unit:
            table.units.setdefault(column, unit)
