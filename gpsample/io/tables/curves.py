"""Tables that hold curves, with a column for each place.

Each becomes a table with one row for each run, in which its mean stands for a curve.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError
from gpsample.core.curve import Curve
from gpsample.core.numbers import Cell
from gpsample.core.units import is_unit, same_unit
from gpsample.io.tables.columns import listed_names
from gpsample.io.tables.table import Table

Curves = dict[str, list[Curve]]
"""By output, the curve of each run."""

# What * stands for in a column's name: a place on the axis, and perhaps its unit.
_PLACE = re.compile(r"[ _@=(\[]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)([ a-zA-Zµ°]*)[)\]]?")


def from_wide(table: Table, outputs: Sequence[str]) -> tuple[Table, list[str], Curves]:
    """Join the columns of each pattern among the `outputs`, such as V*, into one curve.

    The curve is named by the rest of the pattern. If * stands for numbers, those are its axis.

    Returns:
        The table with one column for each curve, the outputs' names, and the curves.
    """
    names = listed_names(table, outputs)
    cells = dict(table.cells)
    units = dict(table.units)
    positions = {name: position for position, name in enumerate(cells)}
    curves = Curves()
    for index, pattern in enumerate(names):
        if "*" not in pattern or pattern in table.cells:
            continue
        wildcards = _matching_columns(pattern, cells, table.name)
        places = _places_in(wildcards, pattern)
        columns = list(wildcards)
        values = np.array([table.numbers(column) for column in columns]).T
        runs = list(zip(*(cells.pop(column) for column in columns), strict=True))
        name = re.sub(r"[*()\[\]]", "", pattern).strip(" _@=.-") or "y"
        if name in cells:
            raise InputError(
                f"The curve {pattern!r} would be called {name!r}, as a column is; rename that."
            )
        names[index] = name
        curves[name] = _curves_at(places, values)
        cells[name] = [stand_in(curve, run) for curve, run in zip(curves[name], runs, strict=True)]
        positions[name] = positions[columns[0]]
        if columns[0] in units:
            units[name] = units[columns[0]]
        axis_unit = _axis_unit(places, pattern)
        if axis_unit:
            units[f"{name}.axis"] = f"axis [{axis_unit}]"
        table.remark(
            f"{name} is a curve of the {len(columns)} columns from {columns[0]} to {columns[-1]}."
        )
    in_order = {name: cells[name] for name in sorted(cells, key=lambda name: positions[name])}
    return replace(table, cells=in_order, units=units), names, curves


class _AxisPlace(NamedTuple):
    """Where on its axis a column's name puts it: 0.5 and "s" for V0.5s."""

    value: float
    unit: str


def _matching_columns(pattern: str, columns: Iterable[str], where: str) -> dict[str, str]:
    """Return the `columns` that match the `pattern`, each with what its * stands for."""
    expression = re.compile("(.*)".join(map(re.escape, pattern.split("*"))))
    wildcards = {name: match[1] for name in columns if (match := expression.fullmatch(name))}
    if len(wildcards) < 2:
        raise InputError(
            f"{pattern!r} must match two or more columns of {where}, not {len(wildcards)}."
        )
    return wildcards


def _places_in(wildcards: dict[str, str], pattern: str) -> list[_AxisPlace]:
    """Return the place of each column, or none if they are an array that has no axis."""
    matches = {column: _PLACE.fullmatch(text) for column, text in wildcards.items()}
    unplaced = [column for column, match in matches.items() if not match]
    if not unplaced:
        return [
            _AxisPlace(float(match[1]), match[2].strip()) for match in matches.values() if match
        ]
    if len(unplaced) < len(matches) / 2:
        raise InputError(
            f"{pattern!r} also matches {unplaced[0]!r}, which has no number as the others do; "
            "rename it, or give a closer pattern."
        )
    return []


def _curves_at(places: list[_AxisPlace], values: NDArray[Any]) -> list[Curve]:
    """Return a curve for each row of `values` [n, p], in the order of the `places` if any."""
    if not places:
        return [Curve(None, row) for row in values]
    axis = np.array([place.value for place in places])
    order = np.argsort(axis, kind="stable")
    return [Curve(axis[order], row[order]) for row in values]


def _axis_unit(places: list[_AxisPlace], pattern: str) -> str:
    """Return the one unit that the `places` state, or ""."""
    stated = list(dict.fromkeys(place.unit for place in places if place.unit))
    for other in stated[1:]:
        if not same_unit(stated[0], other):
            raise InputError(
                f"The columns of {pattern!r} give their places in both {stated[0]} and {other}; "
                "rename them to one unit."
            )
    return stated[0] if stated and is_unit(stated[0]) else ""


def stand_in(curve: Curve, cells: Sequence[Cell]) -> Cell:
    """Return the one cell that stands for a `curve`, which was read from these `cells`.

    That is its mean; or if it has no value, what marks a run that is pending or has failed.
    """
    known = curve.values[np.isfinite(curve.values)]
    if known.size:
        return known.mean().item()
    return "" if set(cells) == {""} else "NaN"
