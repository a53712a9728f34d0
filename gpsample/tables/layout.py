"""Finding the header, the units and the body among a file's rows."""

import re
from collections import Counter
from typing import NamedTuple

from gpsample.core import InputError
from gpsample.core.numbers import is_failure, readings
from gpsample.tables.sources import Row

_SYMBOL = (
    r"(?:[fpnuµμmcdhkMGT]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|Wh|C|V|F|H|S|T|L|l|Ω|[Oo]hms?|rad|bar|eV|M)"
    r"|%|°[CF]?|deg(?:rees?|C|F)?|min|sec|h|hr|rpm|dBm?|ppm|psi|ksi|atm|in|ft|lbf?|mph|Nm|1"
    r"|counts?|pcs|ratio|none|unitless|dimensionless|units?|a\.u\.|[$€£]|USD|EUR)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[-–—/]*|\[.*\]|\(.*\)|{_SYMBOL}(?:[/*·. -]{_SYMBOL})*")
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


def find_layout(rows: list[Row], header: int | None, name: str) -> Layout:
    """The layout of `rows`. `header` is its line, 0 for none, or None to find it."""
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
        raise InputError(f"--header is {header}, but that line of {name} is empty or absent.")
    # Above a table without a header only words may be skipped: a row with numbers is data.
    skipped = (row for row in plain if top.cells or any(readings(row.at(i)) for i in numeric))
    first = top.line + 1 if top.cells else min(next(skipped, plain[0]).line, start)
    below = [row for row in rows if row.line >= first]
    units = below[0] if top.cells and below and _is_units(below[0], numeric) else nothing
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
        cells = [row.at(place) for place in numeric or range(width)]
        words = sum(not (cell == "" or readings(cell) or is_failure(cell)) for cell in cells)
        wide = len(row.cells) == width if row.comment else len(row.cells) >= width - 1
        return wide and 2 * words > len(cells) and not _is_rule(row)

    def like_data(row: Row) -> bool:
        """Whether it has a number, or some of the options of a column of text but not all."""
        shared = [pair in options for pair in enumerate(row.cells) if pair[1] != ""]
        return any(map(readings, row.cells)) or (any(shared) and not all(shared))

    found = [row for row in rows if row.line < start and names_all(row)]
    found = [row for row in found if not like_data(row)] or found
    if len(found) > 1 and _is_units(found[-1], numeric):
        return found[-2]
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


def _is_units(row: Row, numeric: list[int]) -> bool:
    cells = [str(row.at(place)) for place in numeric]
    numbers = any(readings(cell) and cell != "1" for cell in cells)
    likely = [bool(_UNIT.fullmatch(cell)) for cell in cells]
    worded = any(cell not in ("", "1") for cell in cells)
    return worded and not numbers and 2 * sum(likely) >= len(likely)


def _is_rule(row: Row) -> bool:
    return all(re.fullmatch(r"[-=_:]{3,}|", str(cell)) for cell in row.cells)
