"""Finding the header, the units and the body among a file's rows.

All of it is judged in the `numeric` columns: the places, from 0, at which most rows have a number.
"""

import re
from collections import Counter
from typing import NamedTuple

from gpsample.core import InputError
from gpsample.core.numbers import Cell, is_failure, is_missing, is_number
from gpsample.core.table_form import TableForm
from gpsample.core.units import is_spelled, is_unit
from gpsample.io.tables.rows import NO_ROW, SAMPLE_ROWS, Row

_NO_UNIT = re.compile(r"[-–—/]*|1")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
# What some programs write under a column's name: the type of its values, or its role.
_TYPE = re.compile(
    r"<?(?:data|metadata|type|num(?:eric|ber)?|real|double|dbl|(?:u?int|float|[fiu])(?:eger|8|16|32|64)?"
    r"|str(?:ing)?|text|chr|fct|lgl|bool(?:ean)?|object|categor(?:y|ical)|continuous|discrete|nominal"
    r"|(?P<role>input|output|factor|response|objective|constraint|parameter|variable|result))>?",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """A table's parts. A header or units that it lacks are a row with no cells.

    Attributes:
        types: The rows that say what kind each column is, and are skipped.
    """

    header: Row
    units: Row
    body: list[Row]
    types: list[Row]


def find_layout(rows: list[Row], form: TableForm, name: str) -> Layout:
    """Return the layout of the `rows` of the file called `name`."""
    uncommented = [row for row in rows if not row.comment]
    numeric = _numeric_columns(uncommented[:SAMPLE_ROWS])
    first_data = _first_data_row(uncommented, numeric, name)
    above = [row for row in uncommented if row.line < first_data.line and row.line != form.header]
    types = _type_rows(above, numeric)
    if types:
        rows = [row for row in rows if row not in types]

    if form.header is None:
        header = _find_header(rows, numeric, first_data.line)
        if not header.cells:
            _require_no_default_names(first_data, form, name)
    else:
        header = _given_header(rows, form.header, name)

    if header.cells:
        first_line = header.line + 1
    else:
        first_line = min(_first_with_number(uncommented, numeric).line, first_data.line)
    below = [row for row in rows if row.line >= first_line]
    units = NO_ROW
    if header.cells and below and _is_units(below[0], numeric, expected=bool(form.header)):
        units = below.pop(0)
    headings = (header.cells, units.cells)  # which come again where files were joined
    body = [row for row in below if not (row.comment or row.cells in headings or _is_rule(row))]
    return Layout(header=header, units=units, body=body, types=types)


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Return the places that hold a number in most of those `rows` that have any."""
    votes = Counter[int]()
    voters = 0
    for row in rows:
        places = [place for place, cell in enumerate(row.cells) if is_number(cell)]
        votes.update(places)
        if places:
            voters += 1
    return [place for place, count in votes.items() if 2 * count > voters]


def _first_data_row(rows: list[Row], numeric: list[int], name: str) -> Row:
    for row in rows:
        if _is_data(row, numeric):
            return row
    if len(rows) < 2:
        raise InputError(f"{name} must have a header and at least one row of results.")
    return rows[1]  # of a table of words alone, or with a fault in every row


def _first_with_number(rows: list[Row], numeric: list[int]) -> Row:
    """Return where a table with no header begins. Only rows of words may be skipped above it."""
    for row in rows:
        if any(is_number(row.at(place)) for place in numeric):
            return row
    return rows[0]


def _is_data(row: Row, numeric: list[int]) -> bool:
    """Return whether at least half of the `numeric` cells are numbers, and the rest are missing."""
    cells = [row.at(place) for place in numeric]
    numbers = sum(map(is_number, cells))
    missing = sum(map(is_missing, cells))
    return numbers > 0 and numbers + missing == len(cells) and numbers >= missing


def _given_header(rows: list[Row], line: int, name: str) -> Row:
    """Return the row on the `line` that the user gave for the names, where 0 means none."""
    header = next((row for row in rows if row.line == line), NO_ROW)
    if line and not header.cells:
        raise InputError(f"Line {line} of {name} is empty or absent, so it cannot be the header.")
    return header


def _find_header(rows: list[Row], numeric: list[int], data_line: int) -> Row:
    """Return the last row above the data that names every numeric column, unless it is units."""
    body = [row for row in rows if row.line >= data_line][:SAMPLE_ROWS]
    width = len(body[0].cells)
    body_cells = {placed for row in body for placed in enumerate(row.cells)}
    candidates = [
        row for row in rows if row.line < data_line and _may_be_names(row, numeric, width)
    ]
    candidates = [row for row in candidates if not _is_like_data(row, body_cells)] or candidates
    if not candidates:
        return NO_ROW
    last = candidates[-1]
    if len(candidates) > 1 and _are_names_and_units(candidates[-2], last, numeric):
        return candidates[-2]

    # Above what are surely units, names may be numbers, as an oscilloscope's channels are.
    previous = next((row for row in reversed(rows) if row.line < last.line), NO_ROW)
    may_be_names = len(previous.cells) == width and not previous.comment
    if may_be_names and not _is_data(previous, numeric) and _is_surely_units(last, width):
        return previous
    return next((row for row in reversed(candidates) if not row.comment), last)


def _may_be_names(row: Row, numeric: list[int], width: int) -> bool:
    """Return whether `row` is as wide as the table, and has words over most numeric columns."""
    # The first column may be an index, which has no name, and a few names may be numbers.
    places = [place for place in numeric or range(width) if place > 0 or row.at(0) != ""]
    cells = [row.at(place) for place in places]
    words = sum(not (is_number(cell) or is_missing(cell)) for cell in cells)
    is_wide = len(row.cells) == width if row.comment else len(row.cells) >= width - 1
    return is_wide and 2 * words > len(cells) and not _is_rule(row)


def _is_like_data(row: Row, body_cells: set[tuple[int, Cell]]) -> bool:
    """Return whether `row` has a number, or shares some of its cells with the body but not all."""
    shared = [(place, cell) in body_cells for place, cell in enumerate(row.cells) if cell != ""]
    return any(map(is_number, row.cells)) or (any(shared) and not all(shared))


def _is_surely_units(row: Row, width: int) -> bool:
    """Return whether `row` has a unit for every column, and not only single letters."""
    units = [cell for cell in map(str, row.cells) if is_unit(cell)]
    return len(units) == width and max(map(len, units)) > 1


def _type_rows(above: list[Row], numeric: list[int]) -> list[Row]:
    """Return the rows `above` the data that follow the names, and hold only types or roles."""
    wide_rows = (row for row in above if len(row.cells) >= len(numeric))
    names = next((row for row in wide_rows if not _is_types(row, numeric)), None)
    if names is None:
        return []
    return [row for row in above if row.line > names.line and _is_types(row, numeric)]


def _is_types(row: Row, numeric: list[int]) -> bool:
    cells = [str(row.at(place)) for place in numeric]
    matches = [match for match in map(_TYPE.fullmatch, cells) if match]
    if not cells or len(matches) < len(cells):
        return False
    # Roles that all differ, or single letters, may well be the names themselves.
    may_be_names = any(match["role"] or len(match[0]) == 1 for match in matches)
    return not may_be_names or _repeats(cells)


def _are_names_and_units(upper: Row, lower: Row, numeric: list[int]) -> bool:
    """Return whether two rows of words are that, and not a title and names such as "t" and "V"."""
    cells = [str(lower.at(place)) for place in numeric]
    if _repeats(cells):  # names do not
        return _is_units(lower, numeric, expected=True)
    has_symbol = any(len(cell) > 1 and is_unit(cell) and not is_spelled(cell) for cell in cells)
    is_marked = any(_NO_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell) for cell in cells)
    if has_symbol or is_marked:
        return _is_units(lower, numeric)
    # A single letter, or a word such as "volts", is as often a name.
    units = sum(map(is_unit, cells))
    are_adjacent = upper.line == lower.line - 1
    return (units == len(cells) > 1) or (are_adjacent and 2 * units > len(cells))


def _is_units(row: Row, numeric: list[int], expected: bool = False) -> bool:
    """Return whether `row` holds units. Where they are `expected`, any words pass for them."""
    cells = [str(row.at(place)) for place in numeric]
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    words = [cell for cell in cells if not (_NO_UNIT.fullmatch(cell) or is_failure(cell))]
    unknown = [word for word in words if not (is_unit(word) or _BRACKETED.fullmatch(word))]
    if "1" in cells:  # the unit of a pure number, but also a result beside a faulty cell
        return bool(words) and not unknown
    if not words:
        return not all(map(is_missing, cells))
    return (expected and len(words) > 1) or 2 * len(unknown) <= len(cells)


def _require_no_default_names(first: Row, form: TableForm, name: str) -> None:
    """Refuse a `first` row of 0, 1, 2, …, which is how pandas names columns that have no name."""
    cells = first.cells[1:] if first.at(0) == "" else first.cells
    counting = list(range(len(cells)))
    if len(first.cells) > 2 and cells in (counting, [str(number) for number in counting]):
        raise InputError(
            f"Line {first.line} of {name} may be the columns' names or a row of data; give "
            f"{form.option('header', first.line)} for names, or {form.option('header', 0)}."
        )


def _is_rule(row: Row) -> bool:
    """Return whether `row` is a horizontal line, as under the header of a Markdown table."""
    return all(re.fullmatch(r"[-=_:]{3,}|", str(cell)) for cell in row.cells)


def _repeats(cells: list[str]) -> bool:
    return len(set(cells)) < len(cells)
