"""The output of `suggest`, where it was appended to a table with its own header."""

import math
import re

from gpsample.core import numbers
from gpsample.io.tables import splitting
from gpsample.io.tables.rows import Row
from gpsample.io.tables.table import Table, as_read
from gpsample.io.tables.writing import unguarded

_HEADER = re.compile(r"^.*,predicted_mean,predicted_std\b", re.MULTILINE)
# If the table did not end its last line, that row stands before the header, on the same line.
_ROW_BEFORE_HEADER = re.compile(r"(?=[-+.\d]).*?[\d,;\t](?=[^\W\d]\w*,(?:[^\W\d]\w*,)*predicted_m)")


def split_off(text: str) -> tuple[str, list[Row]]:
    """Return the table's own text, and the rows of any output of `suggest` that follows it."""
    start = _start_of_suggestions(text)
    if start is None:
        return text, []
    first_line = text.count("\n", 0, start) + 1
    return text[:start], splitting.split(text[start:], ",", first_line=first_line)


def _start_of_suggestions(text: str) -> int | None:
    """Return where the first header of `suggest` begins that has a table above it."""
    if ",predicted_mean," not in text:  # far quicker than the pattern
        return None
    for header in _HEADER.finditer(text):
        follows_data = re.search(r"\d.*\n.*\d", text[: header.start()])
        if follows_data:
            last_row = _ROW_BEFORE_HEADER.match(text, header.start())
            return last_row.end() if last_row else header.start()
    return None


def append(table: Table, rows: list[Row]) -> None:
    """Add to the `table`, by name, the `rows` that `suggest` wrote under a header of its own."""
    place_of: dict[str, int] = {}
    for row in rows:
        if "predicted_mean" in row.cells:
            header = [unguarded(str(cell)) for cell in row.cells]
            columns = table.columns_for(header)
            place_of = {column: header.index(name) for name, column in columns.items()}
        elif not row.comment:
            table.lines.append(row.line)
            for column, cells in table.cells.items():
                cell = row.at(place_of[column]) if column in place_of else ""
                # `suggest` writes a decimal point, whatever mark the table has.
                cells.append(as_read(cell, numbers.readings(cell).get(".", math.nan)))
