"""Cutting text into rows of cells, by the delimiter that makes the best table of it."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from gpsample.core.errors import InputError
from gpsample.tables.numbers import is_failure, readings
from gpsample.tables.sources import Cell, Row

DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "space": " "}
_COMMENT = re.compile(r"\s*(?:#+|//|[%!](?=\s))\s*")
_DECLARED = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE | re.MULTILINE)
_JUDGED = 300  # lines


def delimiter_of(text: str) -> str:
    """The delimiter that `text` declares, or that gives equal rows of the cleanest cells."""
    if declared := _DECLARED.match(text):
        return declared[1]
    start = "".join(islice(io.StringIO(text), _JUDGED))
    return max(DELIMITERS.values(), key=lambda delimiter: _merit(start, delimiter))


def split(text: str, delimiter: str, first: int = 1) -> list[Row]:
    """The rows that are not empty, numbered from `first`. A space stands for any white space."""
    lines, comments = text.split("\n"), set()
    for index, line in enumerate(lines):
        if (sign := _COMMENT.match(line)) and _is_comment(line, delimiter):
            lines[index] = line[sign.end() :].replace('"', "")
            comments.add(index)
        if delimiter == " ":
            lines[index] = lines[index].replace("\t", " ").strip()
    lines[0] = "" if _DECLARED.match(lines[0]) else lines[0]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, index = [], 0
    try:
        for cells in reader:
            rows.append(Row.of(first + index, [*cells], index in comments))
            index = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Cannot split line {first + index} ({error}); check its quotes."
        ) from None
    return [row for row in rows if row.cells]


def _is_comment(line: str, delimiter: str) -> bool:
    """Not so a spreadsheet's error, nor a first column that is called "#"."""
    cell = line.strip().partition(delimiter)[0]
    return not (is_failure(cell) or (cell == "#" and delimiter in line and delimiter != " "))


def _merit(text: str, delimiter: str) -> float:
    try:
        rows = [row.cells for row in split(text, delimiter) if not row.comment]
    except InputError:
        return -1
    rows = [cells for cells in rows if any(map(readings, cells))]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 1e-3 * (delimiter in text)
    width = widths.most_common(1)[0][0]

    def cleanness(cell: Cell) -> float:
        if readings(cell) or is_failure(cell):
            return 1
        return 0 if re.search(r"[;|\t]|,\d|\d,|\d +[-\d]", str(cell)) else 0.5

    return sum(sum(map(cleanness, c)) / len(c) * (1 if len(c) == width else 0.5) for c in rows)
