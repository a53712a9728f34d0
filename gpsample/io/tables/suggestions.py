"""The output of `suggest`, where it was appended to a table with its own header."""

import math
import re

from gpsample.core import numbers
from gpsample.io.tables import splitting
from gpsample.io.tables.sources import Row
from gpsample.io.tables.table import Table, as_read
from gpsample.io.tables.writing import unguarded

_APPENDED = re.compile(r"^.*,predicted_mean,predicted_std\b", re.MULTILINE)


def take_in(table: Table, rows: list[Row]) -> None:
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
                cells.append(as_read(cell, numbers.readings(cell).get(".", math.nan)))


def parted(text: str) -> tuple[str, list[Row]]:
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
