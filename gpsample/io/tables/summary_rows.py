"""Rows that sum up other rows, such as "Total" or "Mean", and so are no runs."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError
from gpsample.core.numbers import Cell, readings
from gpsample.core.table_form import TableForm
from gpsample.io.tables.sources import Row
from gpsample.space.inputs import decimals

Statistic = Callable[[NDArray[Any]], Any]
_STDS: list[Statistic] = [np.std, partial(np.std, ddof=1)]
# These words also name options, such as a load case, so the numbers must bear them out.
_IN_DOUBT: dict[str, list[Statistic]] = {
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
_SURE: dict[str, list[Statistic]] = {
    "(?:.+ |sub-?)?totals?|sum|summe|gesamt|∑": [np.sum],
    "mittelwert|moyenne": [np.mean],
    "st(?:an)?d?(?:ard)?[. _]*(?:dev(?:iation)?|abw|err(?:or)?)": _STDS,
}
_KINDS = {re.compile(f"(?:{word})[.: ]*", re.I): own for word, own in (_IN_DOUBT | _SURE).items()}
_ANY = re.compile("|".join(kind.pattern for kind in _KINDS), re.I)
_PLAIN = re.compile(f"(?:{'|'.join(_SURE)})[.: ]*", re.I)
_FEWEST, _LONGEST = 2, 40  # rows that are summed up, and characters in a label
_CONVINCING = 6  # rows, whose sums a further run is unlikely to equal by design


def summary_rows(body: list[Row], form: TableForm, name: str) -> dict[int, str]:
    """The lines of `body` that are such rows, each with its label.

    A labelled row counts if its numbers are that statistic of the rows above, or of all. At the end
    it also counts if it cannot be a run. A last row with no label must hold every column's sum.
    """
    labelled = {row.line: found for row in body if (found := _label(row))}
    uses = Counter(labelled.values())
    runs = [row for row in body if row.line not in labelled or uses[labelled[row.line]] > 1]
    summaries, last = {}, max((row.line for row in runs), default=0)
    for index, row in enumerate(body):
        if row.line not in labelled or uses[labelled[row.line]] > 100:
            continue
        (place, label), start = labelled[row.line], index
        while start and body[start - 1].line not in labelled:
            start -= 1
        statistics = next(own for kind, own in _KINDS.items() if kind.fullmatch(label))
        blocks = [body[start:index], *[runs] * (uses[place, label] == 1)]
        others = [run.at(place) for run in runs[:100]]
        misplaced = sum(cell == "" or bool(readings(cell)) for cell in others) > len(others) / 2
        short = any(row.at(i) == "" for run in runs[:1] for i in range(len(run.cells) - 1))
        evident = row.line > last and (misplaced or short or bool(_PLAIN.fullmatch(label)))
        if evident or any(_agreement(row, block, statistics) > 0.5 for block in blocks):
            summaries[row.line] = label
    *above, final = [row for row in body if row.line not in summaries] or body[:1] or [Row(0, [])]
    if len(above) > _FEWEST and _agreement(final, above, [np.sum], every=True) == 1:
        if len(above) < _CONVINCING:
            raise InputError(
                f"Line {final.line} of {name} may be the sum of the rows above or a row of data; "
                f"delete it if it is their sum, or give {form.option('keep_summaries', True)}."
            )
        summaries[final.line] = "the sums"
    return summaries


def _label(row: Row) -> tuple[int, str] | None:
    """The first cell that names a statistic, with its place."""
    for place, cell in enumerate(row.cells):
        if isinstance(cell, str) and len(cell) <= _LONGEST and _ANY.fullmatch(cell):
            # A percentage is a label only where it leads its row.
            return (place, cell) if place == 0 or not cell.endswith("%") else None
    return None


def _agreement(
    row: Row, block: list[Row], statistics: list[Statistic], every: bool = False
) -> float:
    """The share of the numbers in `row` that are one of the `statistics` of the `block`'s."""
    places = [place for place, cell in enumerate(row.cells) if readings(cell)]
    agreed = []
    for place in places:
        cells = [other.at(place) for other in block]
        agreed.append(_is_statistic(row.cells[place], cells, statistics))
        if every and not agreed[-1]:
            return 0
    whole = not every or any(any(readings(row.cells[place]).values()) for place in places[1:])
    return sum(agreed) / len(agreed) if agreed and whole else 0


def _is_statistic(cell: Cell, cells: list[Cell], statistics: list[Statistic]) -> bool:
    """Whether `cell` is one of them to its last digit, or to the rounding of the `cells`."""
    found = [*map(readings, cells)]
    for mark, value in readings(cell).items():
        values = np.array([own[mark] for own in found if mark in own])
        if len(values) >= _FEWEST:
            slack = min(0.51 * 10.0 ** -decimals(value), 0.01 * abs(value)) + 1e-4 * np.ptp(values)
            if any(abs(statistic(values) - value) <= slack for statistic in statistics):
                return True
    return False
