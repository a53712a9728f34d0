"""Cutting text into rows of cells, by the delimiter that makes the best table of it."""

import csv
import io
import re
import statistics
from collections import Counter
from itertools import islice

from gpsample.core import InputError
from gpsample.core.numbers import is_failure, readings
from gpsample.core.table_form import DELIMITERS
from gpsample.io.tables.sources import Cell, Row

_COMMENT = re.compile(r"\s*(?:#+|//|[%!](?=\s))\s*")
_DECLARED = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE | re.MULTILINE)
# Between names: wide gaps; those and the ends of units; or any gap but the one before a unit.
_GAPS = [*map(re.compile, (r" {2,}", r" {2,}|(?<=[)\]]) (?![(\[])", r" +(?![ (\[])"))]
_JUDGED = 300  # lines


def delimiter_of(text: str) -> str:
    """The delimiter that `text` declares, or that gives equal rows of the cleanest cells."""
    if declared := _DECLARED.match(text):
        return declared[1]
    start = "".join(islice(io.StringIO(text), _JUDGED))
    return max(DELIMITERS.values(), key=lambda delimiter: _merit(start, delimiter))


def split(text: str, delimiter: str, first: int = 1) -> list[Row]:
    """The rows that are not empty, numbered from `first`. A space stands for any white space."""
    lines, rows = text.split("\n"), list[Row]()
    if delimiter == " ":
        lines = [line.replace("\t", "  ").strip() for line in lines]
    if delimiter == "|":  # a border, as Markdown has, is no column
        bordered = all(line.startswith("|") for line in lines if "|" in line)
        lines = [line.removeprefix("|") for line in lines] if bordered else lines
    whole = lines.copy()
    for index, line in enumerate(lines):
        if (sign := _COMMENT.match(line)) and _is_comment(line, delimiter):
            # It may be the header. It is read alone, so that a stray quote takes in no other line.
            lines[index], whole[index] = "", line[sign.end() :]
            alone = _rows([whole[index]], delimiter, first + index)
            rows += [row._replace(comment=True) for row in alone]
    lines[0] = "" if _DECLARED.match(lines[0]) else lines[0]
    rows = sorted([*rows, *_rows(lines, delimiter, first)], key=lambda row: row.line)
    if delimiter == " " and rows:
        widths = [len(row.cells) for row in rows[:_JUDGED] if not row.comment]
        width = statistics.mode([*reversed(widths), 0])
        rows[:_JUDGED] = [_regrouped(row, whole[row.line - first], width) for row in rows[:_JUDGED]]
    return rows


def holed_line(text: str, rows: list[Row], width: int) -> int | None:
    """The first line of `rows` between spaces that lacks a cell other than its last ones.

    It has fewer than `width` cells, and one of them stands to the right of its column; or, if the
    full rows are parted by single spaces, after a wider gap.
    """
    short = [row for row in rows if len(row.cells) < width]
    full = [row for row in rows if len(row.cells) == width][:_JUDGED]
    if not (short and full):
        return None
    lines = text.expandtabs().split("\n")

    def spans(row: Row) -> list[tuple[int, int]]:
        return [cell.span() for cell in re.finditer(r"\S+", lines[row.line - 1])]

    def is_padded(row: Row) -> bool:
        return bool(re.search(r"(?:^| ) \S", lines[row.line - 1]))

    ends = [max(end for _, end in column) for column in zip(*map(spans, full), strict=False)]
    single = not any(map(is_padded, full))
    for row in short:
        beyond = any(start > end for (start, _), end in zip(spans(row), ends, strict=False))
        if is_padded(row) if single else beyond:
            return row.line
    return None


def width_of(text: str) -> int:
    """About how many columns `text` has, from its first lines and without cutting them up."""
    lines = islice(io.StringIO(text), _JUDGED // 10)
    widths = (max(len(line.split()), *(line.count(mark) + 1 for mark in ",;|")) for line in lines)
    return sorted([0, 0, *widths])[-2]  # the widest may be a header of names with spaces


def _rows(lines: list[str], delimiter: str, first: int) -> list[Row]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, index = [], 0
    try:
        for cells in reader:
            rows.append(Row.of(first + index, [*cells]))
            index = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Cannot split line {first + index} ({error}); check its quotes."
        ) from None
    return [row for row in rows if row.cells]


def _regrouped(row: Row, line: str, width: int) -> Row:
    """A row of words between spaces as `width` names, if its gaps or its units show how."""
    if len(row.cells) <= width or 2 * sum(bool(readings(cell)) for cell in row.cells) >= width:
        return row
    for gap in _GAPS:
        if len(cells := gap.split(line.strip())) == width:
            return Row.of(row.line, [*cells], row.comment)
    return row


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
