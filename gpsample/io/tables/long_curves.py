"""Long tables of curves, which have a row for each place on the axis of each run."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpsample.core import InputError, figure, numbers
from gpsample.core.curve import Curve
from gpsample.io.tables.curves import Curves, stand_in
from gpsample.io.tables.relations import Array
from gpsample.io.tables.table import Table

_VARYING = "give every column that varies within a run to --output or --ignore"
_MOST_DESIGNS = 0.7  # for each row, beyond which the rows are not curves
_MOST_TURNS = 0.45  # of the steps along the axis, beyond which the rows are in no order


def runs_along(
    table: Table, outputs: Sequence[str], axis: str, designs: Sequence[Sequence[str]]
) -> list[list[int]]:
    """Return the rows of each run, in the order of the column `axis`.

    Rows are of one design if they agree in each of the columns `designs`. If a design has each of
    its places twice, it was run twice.
    """
    places = np.array(table.numbers(axis))
    _require_places(table, outputs, axis=axis, places=places)
    rows_of = defaultdict(list)
    for row, design in enumerate(zip(*designs, strict=True)):
        rows_of[design].append(row)
    if not rows_of or len(rows_of) > _MOST_DESIGNS * len(places):
        raise InputError(
            f"Few rows of {table.name} share their other columns, so they make no curves along "
            f"{axis}; {_VARYING}."
        )
    placed = [[row for row in rows if math.isfinite(places[row])] for rows in rows_of.values()]
    _require_one_direction(table, axis=axis, places=places, designs=placed)
    runs = []
    for rows, placed_rows in zip(rows_of.values(), placed, strict=True):
        if placed_rows:
            runs += _repeats(table, axis=axis, places=places, rows=placed_rows)
        else:  # it is pending, or has failed
            runs.append(rows[:1])
    has_result = np.zeros(len(places), bool)
    for name in outputs:
        has_result |= np.isfinite(table.results(name))
    finished = [rows for rows in runs if has_result[rows].any()]
    _require_whole(table, axis=axis, places=places, runs=finished)
    return sorted(runs, key=min)


def from_long(
    table: Table, outputs: Sequence[str], axis: str, runs: list[list[int]]
) -> tuple[Table, Curves]:
    """Return the table with one row for the rows of each of the `runs`, and their curves.

    The curves run along the column `axis`. An output that no run varies is a number.
    """
    places = np.array(table.numbers(axis))
    values = {name: np.array(table.results(name)) for name in outputs}
    values |= _varying_numbers(table, runs, excluded=[axis, *outputs])
    first_rows = [min(rows) for rows in runs]
    cells = {name: [column[row] for row in first_rows] for name, column in table.cells.items()}
    del cells[axis]
    curves = Curves()
    for name, column in values.items():
        if _varies(column, runs):
            curves[name] = [Curve(np.nan_to_num(places[rows]), column[rows]) for rows in runs]
        written = table.cells[name]
        cells[name] = [
            stand_in(Curve(None, column[rows]), [written[row] for row in rows]) for rows in runs
        ]
    table.remark(f"The rows are {len(runs)} runs, each a curve along {axis}.")
    lines = [table.lines[row] for row in first_rows]
    units = table.units | {f"{name}.axis": table.label(axis) for name in curves}
    return replace(table, cells=cells, lines=lines, units=units), curves


def _require_places(table: Table, outputs: Sequence[str], axis: str, places: Array) -> None:
    """Refuse a result with no place. A pending or a failed run needs none."""
    for row in np.flatnonzero(~np.isfinite(places)):
        if not all(numbers.is_missing(table.cells[name][row]) for name in outputs):
            raise InputError(
                f"Line {table.lines[row]} of {table.name} has a result, but no {axis}."
            )


def _require_one_direction(
    table: Table, axis: str, places: Array, designs: list[list[int]]
) -> None:
    """Refuse a sweep that goes up and comes back: one run with hysteresis, or two runs.

    A repeat jumps back in one step, and rows in no order turn at most of their steps.
    """
    turns = 0
    steps = 0
    turning_row = None
    for rows in designs:
        signs = np.sign(np.diff(places[rows]))
        moves = np.flatnonzero(signs)
        changes = np.flatnonzero(np.diff(signs[moves])) + 1
        legs = np.diff([0, *changes, len(moves)])  # how many moves go one way
        turns += len(changes)
        steps += max(len(moves) - 1, 0)
        returns = changes[(legs[:-1] > 1) & (legs[1:] > 1)]
        if turning_row is None and returns.size:
            turning_row = rows[moves[returns[0]] + 1]
    if turning_row is not None and turns < _MOST_TURNS * steps:
        raise InputError(
            f"At line {table.lines[turning_row]} of {table.name}, {axis} turns back within a run, "
            "which may be one sweep up and down or two runs; give --axis a column that only "
            "rises, such as time, or add a column that tells the two directions apart."
        )


def _repeats(table: Table, axis: str, places: Array, rows: list[int]) -> list[list[int]]:
    """Return the `rows` of one design as runs, each in the order of the axis."""
    visits = Counter[float]()
    runs = defaultdict(list)
    for row in rows:
        repeat = visits[places[row]]  # a place's second row is of the second run
        runs[repeat].append(row)
        visits[places[row]] += 1
    if len(set(visits.values())) > 1:
        row = runs[min(visits.values())][0]
        raise InputError(
            f"Line {table.lines[row]} of {table.name} repeats {axis} = {figure(places[row])} for "
            "its design, though not every place is repeated; delete it if it is one run, or "
            "name the runs in a column for --key."
        )
    return [sorted(run, key=lambda row: places[row]) for run in runs.values()]


def _require_whole(table: Table, axis: str, places: Array, runs: list[list[int]]) -> None:
    """Refuse `runs` with results that are pieces of one, as a typing error or a result makes."""
    if not runs:
        return
    latest = max(runs, key=lambda rows: places[rows[0]])
    earliest_end = min(places[rows[-1]] for rows in runs)
    single = next((rows for rows in runs if len(rows) == 1), None)
    if single is not None:
        raise InputError(
            f"Line {table.lines[single[0]]} of {table.name} shares its inputs with no other row, "
            f"so it is no curve along {axis}; correct it, or {_VARYING}."
        )
    if places[latest[0]] >= earliest_end:
        raise InputError(
            f"The curve from line {table.lines[min(latest)]} of {table.name} begins where another "
            f"has ended, at {axis} = {figure(places[latest[0]])}, so it may be a piece of that "
            f"run; correct its inputs, or {_VARYING}."
        )


def _varying_numbers(table: Table, runs: list[list[int]], excluded: list[str]) -> dict[str, Array]:
    """Return the other columns of numbers that vary within a run, and so are curves if used."""
    columns = {}
    for name, cells in table.cells.items():
        if name in excluded:
            continue
        is_constant = all(len({cells[row] for row in rows}) == 1 for rows in runs)
        if not is_constant and table.is_numeric(name):
            values = np.array(table.numbers(name))
            if _varies(values, runs):
                columns[name] = values
    return columns


def _varies(values: Array, runs: list[list[int]]) -> bool:
    """Return whether some run has two `values` that differ by more than a double's rounding."""
    known = (values[rows][np.isfinite(values[rows])] for rows in runs)
    return any(run.size and np.ptp(run) > 1e-14 * np.abs(run).max() for run in known)
