"""Finding the header, the units and the body among a file's rows."""

import re
from collections import Counter
from typing import NamedTuple

from gpsample.core import InputError
from gpsample.core.numbers import is_failure, readings
from gpsample.core.table_form import TableForm
from gpsample.core.units import is_spelled, is_unit
from gpsample.io.tables.sources import Row

_NO_UNIT = re.compile(r"[-–—/]*|1")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_TYPE = re.compile(
    r"<?(?:data|metadata|type|num(?:eric|ber)?|real|double|dbl|(?:u?int|float|[fiu])(?:eger|8|16|32|64)?"
    r"|str(?:ing)?|text|chr|fct|lgl|bool(?:ean)?|object|categor(?:y|ical)|continuous|discrete|nominal"
    r"|(?P<role>input|output|factor|response|objective|constraint|parameter|variable|result))>?",
    re.IGNORECASE,
)
_JUDGED = 300  # rows


class Layout(NamedTuple):
    """A table's parts. Those that it lacks are rows with no cells."""

    header: Row
    units: Row
    body: list[Row]
    types: list[Row]  # that say what kind each column is


def find_layout(rows: list[Row], form: TableForm, name: str) -> Layout:
    """The layout of the `rows` of the file called `name`."""
    header = form.header
    plain, nothing = [row for row in rows if not row.comment], Row(0, [])
    numeric = _numeric_columns(plain[:_JUDGED])
    start = next((row.line for row in plain if _is_data(row, numeric)), None)
    if start is None:  # a table of words alone, or with a fault in every row
        start = plain[1].line if len(plain) > 1 else None
    if start is None:
        raise InputError(f"{name} must have a header and at least one row of results.")
    types = _type_rows([row for row in plain if row.line < start and row.line != header], numeric)
    rows = [row for row in rows if row not in types] if types else rows
    if header is None:
        top = _header(rows, numeric, start)
    elif not (top := next((row for row in rows if row.line == header), nothing)).cells and header:
        raise InputError(f"Line {header} of {name} is empty or absent, so it cannot be the header.")
    if header is None and not top.cells:
        _require_no_names(next(row for row in plain if row.line == start), form, name)
    # Above a table without a header only words may be skipped: a row with numbers is data.
    skipped = (row for row in plain if top.cells or any(readings(row.at(i)) for i in numeric))
    first = top.line + 1 if top.cells else min(next(skipped, plain[0]).line, start)
    below = [row for row in rows if row.line >= first]
    has_units = top.cells and below and _is_units(below[0], numeric, bool(header))
    units = below[0] if has_units else nothing
    said = (top.cells, units.cells)  # again, as where files were joined
    body = [r for r in below if not (r.comment or r is units or r.cells in said or _is_rule(r))]
    return Layout(top, units, body, types)


def _numeric_columns(rows: list[Row]) -> list[int]:
    counted = [[i for i, cell in enumerate(row.cells) if readings(cell)] for row in rows]
    votes = Counter(place for places in counted for place in places)
    return [place for place, count in votes.items() if 2 * count > sum(map(bool, counted))]


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = [row.at(place) for place in numeric]
    numbers = sum(bool(readings(cell)) for cell in cells)
    missing = sum(cell == "" or is_failure(cell) for cell in cells)
    return 0 < len(cells) == numbers + missing <= 2 * numbers


def _header(rows: list[Row], numeric: list[int], start: int) -> Row:
    """The last row above the data that names every column of numbers, if it is not their units."""
    body = [row for row in rows if row.line >= start][:_JUDGED]
    width, options = len(body[0].cells), {pair for row in body for pair in enumerate(row.cells)}

    def names_all(row: Row) -> bool:
        # The first column may be an index, and a few names may be numbers.
        cells = [row.at(place) for place in numeric or range(width) if place or row.at(0) != ""]
        words = sum(not (cell == "" or readings(cell) or is_failure(cell)) for cell in cells)
        wide = len(row.cells) == width if row.comment else len(row.cells) >= width - 1
        return wide and 2 * words > len(cells) and not _is_rule(row)

    def like_data(row: Row) -> bool:
        """Whether it has a number, or some of the options of a column of text but not all."""
        shared = [pair in options for pair in enumerate(row.cells) if pair[1] != ""]
        return any(map(readings, row.cells)) or (any(shared) and not all(shared))

    found = [row for row in rows if row.line < start and names_all(row)]
    found = [row for row in found if not like_data(row)] or found
    above = [row for row in rows if found and row.line < found[-1].line]
    if len(found) > 1 and _are_names_and_units(found[-2], found[-1], numeric):
        return found[-2]
    # Above sure units, names may be numbers, as an oscilloscope's channels are.
    if above and len(above[-1].cells) == width and not _is_data(above[-1], numeric):
        symbols = [cell for cell in map(str, found[-1].cells) if is_unit(cell)]
        sure = len(symbols) == width and max(map(len, symbols)) > 1
        if sure and not above[-1].comment:
            return above[-1]
    return next((row for row in reversed(found) if not row.comment), [Row(0, []), *found][-1])


def _type_rows(above: list[Row], numeric: list[int]) -> list[Row]:
    """Those of the rows `above` the data that follow the names, and hold only types or roles."""

    def is_types(row: Row) -> bool:
        found = [_TYPE.fullmatch(str(row.at(place))) for place in numeric]
        cells = [str(row.at(place)) for place in numeric]
        # Roles that all differ, or single letters, may well be the names themselves.
        plain = all(m and not m["role"] and len(m[0]) > 1 for m in found)
        return bool(found) and all(found) and (plain or len({*cells}) < len(cells))

    named = [row.line for row in above if len(row.cells) >= len(numeric) and not is_types(row)]
    return [row for row in above if named and row.line > named[0] and is_types(row)]


def _are_names_and_units(upper: Row, lower: Row, numeric: list[int]) -> bool:
    """Whether two rows of words are that, rather than a title and names such as "t" and "V"."""
    cells = [str(lower.at(place)) for place in numeric]
    if len({*cells}) < len(cells):  # names do not repeat
        return _is_units(lower, numeric, expected=True)
    symbols = [cell for cell in cells if len(cell) > 1 and is_unit(cell) and not is_spelled(cell)]
    marked = any(_NO_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell) for cell in cells)
    if symbols or marked:
        return _is_units(lower, numeric)
    # A single letter, or a word such as "volts", is as often a name.
    count = sum(map(is_unit, cells))
    adjacent = upper.line == lower.line - 1
    return (count == len(cells) > 1) or (adjacent and 2 * count > len(cells))


def _is_units(row: Row, numeric: list[int], expected: bool = False) -> bool:
    """Whether `row` holds units. Where they are `expected`, any words pass for them."""
    cells = [str(row.at(place)) for place in numeric]
    if any(readings(cell) and cell != "1" for cell in cells):
        return False
    words = [cell for cell in cells if not (_NO_UNIT.fullmatch(cell) or is_failure(cell))]
    known = [word for word in words if is_unit(word) or _BRACKETED.fullmatch(word)]
    if "1" in cells:  # the unit of a pure number, but also a result beside a faulty cell
        return bool(words) and known == words
    if not words:
        return any(cell and not is_failure(cell) for cell in cells)
    return (expected and len(words) > 1) or 2 * (len(words) - len(known)) <= len(cells)


def _require_no_names(first: Row, form: TableForm, name: str) -> None:
    """Refuse a `first` row of 0, 1, 2, …, which is how pandas names columns that have no name."""
    cells = first.cells[1:] if first.at(0) == "" else first.cells
    counted = [str(place) for place in range(len(cells))]
    if len(first.cells) > 2 and cells in (counted, [*range(len(cells))]):
        raise InputError(
            f"Line {first.line} of {name} may be the columns' names or a row of data; give "
            f"{form.option('header', first.line)} for names, or {form.option('header', 0)}."
        )


def _is_rule(row: Row) -> bool:
    return all(re.fullmatch(r"[-=_:]{3,}|", str(cell)) for cell in row.cells)
