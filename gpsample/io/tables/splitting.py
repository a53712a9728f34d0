"""Cutting text into rows of cells, by the delimiter that makes the best table of it.

A general detector of CSV dialects takes the commas in "17,14   3,36" for the delimiter, and so
misreads the table in silence. Here the delimiter is the one that leaves the numbers intact.
"""

import csv
import io
import re
import statistics
from collections import Counter
from itertools import islice

from gpsample.core import InputError
from gpsample.core.numbers import Cell, is_failure, is_number
from gpsample.core.table_form import DELIMITERS
from gpsample.io.tables.rows import SAMPLE_ROWS, Row

_COMMENT = re.compile(r"\s*(?:#+|//|[%!](?=\s))\s*")
_DECLARED = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE | re.MULTILINE)  # as Excel reads it
# What shows that a cell is really several. The space between a date and its time does not.
_UNSPLIT = re.compile(r"[;|\t]|,\d|\d,|\d +(?!\d\d?:\d\d)[-\d]")
# What may part names that have spaces in them, in the order in which it is tried.
_GAPS_BETWEEN_NAMES = [
    re.compile(r" {2,}"),  # wide gaps
    re.compile(r" {2,}|(?<=[)\]]) (?![(\[])"),  # those, and the ends of units
    re.compile(r" +(?![ (\[])"),  # any gap but the one before a unit
]
_WIDTH_SAMPLE = 30  # lines


def delimiter_of(text: str) -> str:
    """Return the delimiter that `text` declares, or that gives equal rows of the cleanest cells."""
    declared = _DECLARED.match(text)
    if declared:
        return declared[1]
    sample = "".join(islice(io.StringIO(text), SAMPLE_ROWS))
    best = max(DELIMITERS.values(), key=lambda delimiter: _score(sample, delimiter))
    # White space includes tabs, and scores higher for cutting a number off a label like "run 7".
    if best == " " and _splits_cleanly(sample, "\t"):
        return "\t"
    return best


def _score(sample: str, delimiter: str) -> float:
    """Return how good a table the `delimiter` makes: up to 1 for each row that has a number."""
    try:
        rows = _rows_with_numbers(sample, delimiter)
    except InputError:
        return -1
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 1e-3 if delimiter in sample else 0  # which decides for a table of words
    usual_width = widths.most_common(1)[0][0]
    score = 0.0
    for cells in rows:
        weight = 1 if len(cells) == usual_width else 0.5
        score += weight * sum(map(_cleanness, cells)) / len(cells)
    return score


def _cleanness(cell: Cell) -> float:
    """Return 1 for a number, ½ for words, and 0 for what looks like several cells."""
    if is_number(cell) or is_failure(cell):
        return 1
    return 0 if _UNSPLIT.search(str(cell)) else 0.5


def _splits_cleanly(sample: str, delimiter: str) -> bool:
    """Return whether the rows with numbers have several cells, none of them empty or unsplit."""
    try:
        rows = _rows_with_numbers(sample, delimiter)
    except InputError:
        return False
    is_clean = all(cell != "" and _cleanness(cell) > 0 for cells in rows for cell in cells)
    return is_clean and min(map(len, rows), default=0) > 1


def _rows_with_numbers(text: str, delimiter: str) -> list[list[Cell]]:
    rows = [row.cells for row in split(text, delimiter) if not row.comment]
    return [cells for cells in rows if any(map(is_number, cells))]


def split(text: str, delimiter: str, first_line: int = 1) -> list[Row]:
    """Return the rows of `text` that are not empty. A space stands for any white space."""
    lines = _lines_of(text, delimiter)
    uncommented = lines.copy()
    comments = []
    for index, line in enumerate(lines):
        sign = _COMMENT.match(line)
        if sign and _is_comment(line, delimiter):
            # It may be the header. It is read alone, so that a stray quote takes in no other line.
            lines[index] = ""
            uncommented[index] = line[sign.end() :]
            alone = _parse([uncommented[index]], delimiter, first_line + index)
            comments += [row._replace(comment=True) for row in alone]
    if _DECLARED.match(lines[0]):
        lines[0] = ""
    rows = sorted(comments + _parse(lines, delimiter, first_line), key=lambda row: row.line)
    if delimiter == " ":
        widths = [len(row.cells) for row in rows[:SAMPLE_ROWS] if not row.comment]
        # Of equally common widths this takes the last, which is of data and not of a title.
        width = statistics.mode(reversed(widths)) if widths else 0
        for index, row in enumerate(rows[:SAMPLE_ROWS]):
            rows[index] = _with_whole_names(row, uncommented[row.line - first_line], width)
    return rows


def _lines_of(text: str, delimiter: str) -> list[str]:
    lines = text.split("\n")
    if delimiter == " ":
        return [line.replace("\t", "  ").strip() for line in lines]
    if delimiter == "|" and all(line.startswith("|") for line in lines if "|" in line):
        return [line.removeprefix("|") for line in lines]  # Markdown's border is no column
    return lines


def _is_comment(line: str, delimiter: str) -> bool:
    """Return whether a `line` that begins with a comment's sign is one.

    It is not if it begins with a spreadsheet's error, or with a column that is called "#".
    """
    first_cell = line.strip().partition(delimiter)[0]
    is_column = first_cell == "#" and delimiter in line and delimiter != " "
    return not (is_column or is_failure(first_cell))


def _parse(lines: list[str], delimiter: str, first_line: int) -> list[Row]:
    """Return the rows that are not empty. A quoted cell may go on over several `lines`."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = first_line
    try:
        for cells in reader:
            rows.append(Row.of(line, cells))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"Cannot split line {line} ({error}); check its quotes.") from None
    return [row for row in rows if row.cells]


def _with_whole_names(row: Row, line: str, width: int) -> Row:
    """Return a row of words between spaces as `width` names, if its gaps or its units show how."""
    if len(row.cells) <= width or 2 * sum(map(is_number, row.cells)) >= width:
        return row
    for gap in _GAPS_BETWEEN_NAMES:
        names = gap.split(line.strip())
        if len(names) == width:
            return Row.of(row.line, names, comment=row.comment)
    return row


def line_with_gap(text: str, rows: list[Row], width: int) -> int | None:
    """Return the first line of `rows` between spaces that lacks a cell other than its last ones.

    It has fewer than `width` cells, and one of them stands to the right of its column; or, if the
    full rows are parted by single spaces, after a wider gap.
    """
    short_rows = [row for row in rows if len(row.cells) < width]
    full_rows = [row for row in rows if len(row.cells) == width][:SAMPLE_ROWS]
    if not (short_rows and full_rows):
        return None
    lines = text.expandtabs().split("\n")

    def spans(row: Row) -> list[tuple[int, int]]:
        return [cell.span() for cell in re.finditer(r"\S+", lines[row.line - 1])]

    def is_padded(row: Row) -> bool:
        return bool(re.search(r"(?:^| ) \S", lines[row.line - 1]))

    columns = zip(*map(spans, full_rows), strict=False)
    column_ends = [max(end for _, end in column) for column in columns]

    def is_shifted(row: Row) -> bool:
        return any(start > end for (start, _), end in zip(spans(row), column_ends, strict=False))

    has_gap = is_shifted if any(map(is_padded, full_rows)) else is_padded
    return next((row.line for row in short_rows if has_gap(row)), None)


def width_of(text: str) -> int:
    """Return about how many columns `text` has, from its first lines and without splitting them."""
    widths = [0, 0]
    for line in islice(io.StringIO(text), _WIDTH_SAMPLE):
        between_marks = max(line.count(mark) + 1 for mark in ",;|")
        widths.append(max(len(line.split()), between_marks))
    return sorted(widths)[-2]  # the widest may be a header of names with spaces
