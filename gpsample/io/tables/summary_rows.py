"""Rows that sum up other rows, such as "Total" or "Mean", and so are no runs."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError
from gpsample.core.numbers import is_number, readings
from gpsample.core.table_form import TableForm
from gpsample.io.tables.rows import Row
from gpsample.space.decimals import decimals

Statistic = Callable[[NDArray[Any]], Any]
_STDS: list[Statistic] = [np.std, partial(np.std, ddof=1)]
# These words also name options, such as a load case, so the numbers must bear them out.
_AMBIGUOUS_WORDS: dict[str, list[Statistic]] = {
    "mean": [np.mean],
    "median|50%": [np.median],
    "min(?:imum)?": [np.min],
    "max(?:imum)?": [np.max],
    "count|n": [len],
    "range": [np.ptp],
    "var(?:iance)?": [np.var, partial(np.var, ddof=1)],
    "25%": [partial(np.quantile, q=0.25)],
    "75%": [partial(np.quantile, q=0.75)],
    "sd|σ|std|standard": _STDS,
    "average|avg": [np.mean],
}
_CERTAIN_WORDS: dict[str, list[Statistic]] = {
    "(?:.+ |sub-?)?totals?|sum|summe|gesamt|∑": [np.sum],
    "mittelwert|moyenne": [np.mean],
    "st(?:an)?d?(?:ard)?[. _]*(?:dev(?:iation)?|abw|err(?:or)?)": _STDS,
}
_STATISTICS = {
    re.compile(f"(?:{word})[.: ]*", re.IGNORECASE): statistics
    for word, statistics in (_AMBIGUOUS_WORDS | _CERTAIN_WORDS).items()
}
_ANY_LABEL = re.compile("|".join(label.pattern for label in _STATISTICS), re.IGNORECASE)
_CERTAIN_LABEL = re.compile(f"(?:{'|'.join(_CERTAIN_WORDS)})[.: ]*", re.IGNORECASE)

_LONGEST_LABEL = 40  # characters
_MOST_USES = 100  # of one label, beyond which it is an option of its column
_SAMPLE_RUNS = 100  # that show what a column usually holds
_FEWEST_SUMMED = 2  # rows
_CONVINCING = 6  # rows, whose sums a further run is unlikely to equal by design


class _Label(NamedTuple):
    """A cell that names a statistic, and its place in its row."""

    place: int
    text: str


def summary_rows(body: list[Row], form: TableForm, name: str) -> dict[int, str]:
    """Return the lines of `body` that sum up other rows, each with its label.

    A labelled row counts if its numbers are that statistic of the rows above, or of all. At the end
    it also counts if it cannot be a run. A last row with no label must hold every column's sum.
    """
    summaries = _labelled_summaries(body)
    remaining = [row for row in body if row.line not in summaries]
    above = remaining[:-1]
    if len(above) > _FEWEST_SUMMED and _holds_all_sums(remaining[-1], above):
        line = remaining[-1].line
        if len(above) < _CONVINCING:
            raise InputError(
                f"Line {line} of {name} may be the sum of the rows above or a row of data; "
                f"delete it if it is their sum, or give {form.option('keep_summaries', True)}."
            )
        summaries[line] = "the sums"
    return summaries


def _labelled_summaries(body: list[Row]) -> dict[int, str]:
    labels = {row.line: label for row in body if (label := _label_of(row))}
    uses = Counter(labels.values())
    runs = [row for row in body if row.line not in labels or uses[labels[row.line]] > 1]
    last_run = max((row.line for row in runs), default=0)
    summaries = {}
    for index, row in enumerate(body):
        label = labels.get(row.line)
        if label is None or uses[label] > _MOST_USES:
            continue
        start = index
        while start > 0 and body[start - 1].line not in labels:
            start -= 1
        blocks = [body[start:index]]  # for a subtotal, the rows since the last label
        if uses[label] == 1:
            blocks.append(runs)
        is_footer = row.line > last_run and _cannot_be_run(row, label, runs)
        if is_footer or any(_mostly_agrees(row, label, block) for block in blocks):
            summaries[row.line] = label.text
    return summaries


def _label_of(row: Row) -> _Label | None:
    """Return the first cell of `row` that names a statistic, if any does."""
    for place, cell in enumerate(row.cells):
        if isinstance(cell, str) and len(cell) <= _LONGEST_LABEL and _ANY_LABEL.fullmatch(cell):
            # A percentage is a label only where it begins its row.
            return _Label(place, cell) if place == 0 or not cell.endswith("%") else None
    return None


def _cannot_be_run(row: Row, label: _Label, runs: list[Row]) -> bool:
    """Return whether the `label` is certain or stands among numbers, or the `row` lacks inputs."""
    if _CERTAIN_LABEL.fullmatch(label.text):
        return True
    if not runs:
        return False
    column = [run.at(label.place) for run in runs[:_SAMPLE_RUNS]]
    among_numbers = sum(cell == "" or is_number(cell) for cell in column) > len(column) / 2
    lacks_input = any(row.at(place) == "" for place in range(len(runs[0].cells) - 1))
    return among_numbers or lacks_input


def _mostly_agrees(row: Row, label: _Label, block: list[Row]) -> bool:
    """Return whether most numbers in `row` are the statistic of the `block` that `label` names."""
    pattern = next(pattern for pattern in _STATISTICS if pattern.fullmatch(label.text))
    places = _places_of_numbers(row)
    agreeing = sum(_is_statistic(row, place, block, _STATISTICS[pattern]) for place in places)
    return 2 * agreeing > len(places)


def _holds_all_sums(row: Row, block: list[Row]) -> bool:
    """Return whether every number in `row` is its column's sum, and a later one is not zero."""
    places = _places_of_numbers(row)
    if not any(any(readings(row.cells[place]).values()) for place in places[1:]):
        return False
    return all(_is_statistic(row, place, block, [np.sum]) for place in places)


def _places_of_numbers(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row.cells) if is_number(cell)]


def _is_statistic(row: Row, place: int, block: list[Row], statistics: list[Statistic]) -> bool:
    """Return whether the cell of `row` at this `place` is one of the `statistics` of the `block`.

    It must agree to its last digit, or to the rounding of the cells that it is computed from.
    """
    column = [readings(other.at(place)) for other in block]
    for mark, value in readings(row.cells[place]).items():
        values = np.array([cell[mark] for cell in column if mark in cell])
        if len(values) < _FEWEST_SUMMED:
            continue
        last_digit = min(0.51 * 10.0 ** -decimals(value), 0.01 * abs(value))
        tolerance = last_digit + 1e-4 * np.ptp(values)
        if any(abs(statistic(values) - value) <= tolerance for statistic in statistics):
            return True
    return False
