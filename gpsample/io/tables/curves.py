"""Tables that hold curves, with a column for each place.

Each becomes a table with one row for each run, in which its mean stands for a curve.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpsample.core import InputError
from gpsample.core.curve import Curve
from gpsample.core.numbers import Cell
from gpsample.core.units import is_unit, same_unit
from gpsample.io.tables.table import Table

Curves = dict[str, list[Curve]]
_PLACE = re.compile(r"[ _@=(\[]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)([ a-zA-Zµ°]*)[)\]]?")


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
    positions = {name: position for position, name in enumerate(cells)}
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
        cells[name] = [*map(stand_in, curves[name], rows)]
        units |= {name: units[first]} if (first := next(iter(found))) in units else {}
        if axis is not None:
            units |= _axis_unit(name, [place[2].strip() for place in places if place], pattern)
        positions[name] = positions[first]
        table.remark(
            f"{name} is a curve of the {len(found)} columns from {first} to {[*found][-1]}."
        )
    in_place = sorted(cells, key=lambda name: positions[name])
    return replace(table, cells={k: cells[k] for k in in_place}, units=units), listed, curves


def _axis_unit(name: str, units: list[str], pattern: str) -> dict[str, str]:
    """The label of the axis of the curve `name`, from the `units` of its places, as in V0.5s."""
    stated = [*dict.fromkeys(filter(None, units))]
    for other in stated[1:]:
        if not same_unit(stated[0], other):
            raise InputError(
                f"The columns of {pattern!r} give their places in both {stated[0]} and {other}; "
                "rename them to one unit."
            )
    return {f"{name}.axis": f"axis [{stated[0]}]"} if stated and is_unit(stated[0]) else {}


def stand_in(curve: Curve, cells: Sequence[Cell]) -> Cell:
    """The mean; or with no value, what marks a run that is pending or has failed."""
    known = curve.values[np.isfinite(curve.values)]
    return known.mean().item() if known.size else "" if {*cells} == {""} else "NaN"
