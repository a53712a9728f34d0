"""Tables that hold curves: a column for each place, a row for each place, or a file of their own.

Each becomes a table with one row for each run, in which its mean stands for a curve.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpsample.core import InputError
from gpsample.core.curve import Curve
from gpsample.core.numbers import Cell
from gpsample.tables.columns import names
from gpsample.tables.table import Table

Curves = dict[str, list[Curve]]
_PLACE = re.compile(r"[ _@=(\[]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[ a-zA-Zµ°]*[)\]]?")


def curve_in(table: Table, column: str, axis: str | None, imaginary: str | None = None) -> Curve:
    """The one curve that a `column` holds; with no `axis` an array."""
    wanted = [name for name in (column, imaginary, axis) if name is not None]
    found = dict(
        zip(wanted, (np.array(table.numbers(own)) for own in table.find_all(wanted)), strict=True)
    )
    values = found[column] if imaginary is None else found[column] + 1j * found[imaginary]
    return Curve(None if axis is None else found[axis], values)


def joined(inputs: Table, results: Table, key: str | None) -> Table:
    """The `results`, each row beside the row of `inputs` that has the same value in a `key` column.

    A run with no result stays as a pending one. Only if the two have no column in common, and as
    many rows, do they go by their order.
    """
    if not (inputs.headed and results.headed):
        cells = {f"y{name.removeprefix('column')}": own for name, own in results.cells.items()}
        results = results if results.headed else replace(results, cells=cells)
    shared = [name for name in inputs.cells if name in results.cells]
    if key is None and not shared:
        if len(inputs.lines) != len(results.lines):
            raise InputError(
                f"{inputs.name} and {results.name} have no column in common, and "
                f"{len(inputs.lines)} "
                f"and {len(results.lines)} rows; give both a column that names the run."
            )
        inputs.remark(
            f"{results.name} shares no column with {inputs.name}, so rows go by their order."
        )
        pairs: list[tuple[int, int | None]] = [(row, row) for row in range(len(inputs.lines))]
    else:
        pairs = _paired(inputs, results, shared if key is None else [key])
    ours = {name: [cells[row] for row, _ in pairs] for name, cells in inputs.cells.items()}
    theirs = {
        name: ["" if row is None else cells[row] for _, row in pairs]
        for name, cells in results.cells.items()
    }
    lines, units = [inputs.lines[row] for row, _ in pairs], results.units | inputs.units
    inputs.remarks += results.remarks
    return replace(
        inputs,
        cells=ours | {k: v for k, v in theirs.items() if k not in ours},
        lines=lines,
        units=units,
        headed=True,
    )


def _paired(inputs: Table, results: Table, keys: list[str]) -> list[tuple[int, int | None]]:
    ours, theirs = (
        [*zip(*map(own.values, own.find_all(keys)), strict=True)] for own in (inputs, results)
    )
    if len(rows := {run: row for row, run in enumerate(ours)}) < len(ours):
        raise InputError(
            f"{', '.join(keys)} must tell the runs of {inputs.name} apart; give --key."
        )
    for line, run in zip(results.lines, theirs, strict=True):
        if run not in rows:
            raise InputError(
                f"Line {line} of {results.name} is of a run that {inputs.name} lacks; see --key."
            )
    pairs: list[tuple[int, int | None]] = [(rows[run], row) for row, run in enumerate(theirs)]
    inputs.remark(f"The rows of {results.name} are matched to runs by {', '.join(keys)}.")
    return sorted(
        [*pairs, *((rows[run], None) for run in rows.keys() - {*theirs})], key=lambda pair: pair[0]
    )


def from_wide(table: Table, outputs: Sequence[str]) -> tuple[Table, list[str], Curves]:
    """The table, the `outputs` and the curves, with the columns of each pattern such as V* as one.

    The curve is named by the rest of the pattern. If * stands for numbers, those are its axis.
    """
    listed = [
        own.strip()
        for entry in outputs
        for own in ([entry] if table.match(entry) else entry.split(","))
    ]
    cells, curves, units = dict(table.cells), Curves(), dict(table.units)
    for index, pattern in enumerate(listed):
        if "*" not in pattern or pattern in table.cells:
            continue
        expression = re.compile("(.*)".join(map(re.escape, pattern.split("*"))))
        found = {name: match[1] for name in cells if (match := expression.fullmatch(name))}
        if len(found) < 2:
            raise InputError(
                f"{pattern!r} must match two or more columns of {table.name}, not {len(found)}."
            )
        places = [_PLACE.fullmatch(part) for part in found.values()]
        if (odd := [k for k, place in zip(found, places, strict=True) if not place]) and len(
            odd
        ) < len(found) / 2:
            raise InputError(
                f"{pattern!r} also matches {odd[0]!r}, which has no number as the others do; "
                "rename "
                "it, or give a closer pattern."
            )
        values = np.array([table.numbers(name) for name in found]).T
        axis = None if odd else np.array([float(place[1]) for place in places if place])
        order = slice(None) if axis is None else np.argsort(axis, kind="stable")
        listed[index] = name = re.sub(r"[*()\[\]]", "", pattern).strip(" _@=.-") or "y"
        rows = [*zip(*(cells.pop(column) for column in found), strict=True)]
        if name in cells:
            raise InputError(
                f"The curve {pattern!r} would be called {name!r}, as a column is; rename that."
            )
        curves[name] = [Curve(None if axis is None else axis[order], row[order]) for row in values]
        cells[name] = [*map(_stand_in, curves[name], rows)]
        units |= {name: units[first]} if (first := next(iter(found))) in units else {}
        table.remark(
            f"{name} is a curve of the {len(found)} columns from {first} to {[*found][-1]}."
        )
    return replace(table, cells=cells, units=units), listed, curves


def from_long(
    table: Table, outputs: Sequence[str], axis: str, others: Sequence[str]
) -> tuple[Table, Curves]:
    """The table and the curves, where each row is one place on the `axis` of a run.

    Rows are of one run if they agree in every column but the axis, the `outputs` and the `others`.
    If a run has a place twice, it was repeated. An output that no run varies is a number.
    """
    along, results = table.find(axis), names(table, outputs)
    keys = [name for name in table.cells if name not in (along, *results, *names(table, others))]
    places, runs, seen = (
        np.array(table.numbers(along)),
        dict[tuple[object, ...], list[int]](),
        dict[object, int](),
    )
    for row, design in enumerate(zip(*map(table.text, keys), strict=True) if keys else ()):
        if math.isnan(places[row]) and any(table.cells[name][row] != "" for name in results):
            raise InputError(
                f"Line {table.lines[row]} of {table.name} has a result, but no {along}."
            )
        seen[design, places[row]] = repeat = seen.get((design, places[row]), -1) + 1
        runs.setdefault((design, repeat), []).append(row)
    if len(runs) > 0.7 * len(places) or not runs:
        raise InputError(
            f"Few rows of {table.name} share their other columns, so they make no curves along "
            f"{along}; give every column that varies within a run to --output or --ignore."
        )
    members = [sorted(rows, key=places.__getitem__) for rows in runs.values()]
    cells = {
        name: [own[rows[0]] for rows in members]
        for name, own in table.cells.items()
        if name != along
    }
    curves = Curves()
    for name in results:
        values = np.array(table.results(name))
        if any(len(np.unique(values[rows][np.isfinite(values[rows])])) > 1 for rows in members):
            curves[name] = [Curve(np.nan_to_num(places[rows]), values[rows]) for rows in members]
        texts = [[table.cells[name][row] for row in rows] for rows in members]
        cells[name] = [*map(_stand_in, (Curve(None, values[rows]) for rows in members), texts)]
    table.remark(f"The rows are {len(members)} runs, each a curve along {along}.")
    return replace(table, cells=cells, lines=[table.lines[rows[0]] for rows in members]), curves


def _stand_in(curve: Curve, cells: Sequence[Cell]) -> Cell:
    """The mean; or with no value, what marks a run that is pending or has failed."""
    known = curve.values[np.isfinite(curve.values)]
    return known.mean().item() if known.size else "" if {*cells} == {""} else "NaN"
