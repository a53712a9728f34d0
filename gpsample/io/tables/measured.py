"""One curve from a table: a calibration's measurements, or what a program wrote."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError, names
from gpsample.core.curve import Curve
from gpsample.core.units import is_unit, without_prefix
from gpsample.io.tables.table import Table


@dataclass(frozen=True)
class CurveColumns:
    """The columns of a `table` that make up one curve. With no `axis` it is an array."""

    table: Table
    values: str
    axis: str | None = None
    imaginary: str | None = None
    noise: str | None = None

    @classmethod
    def find(cls, table: Table, **wanted: str | int | None) -> "CurveColumns":
        """Return the columns for the `wanted` fields, each given by name or by number from 1."""
        given = {field: name for field, name in wanted.items() if name is not None}
        for name in given.values():
            if isinstance(name, int):
                _require_one_meaning(table, name)
        columns = table.find_all([str(name) for name in given.values()])
        return cls(table, **dict(zip(given, columns, strict=True)))

    def curve(self) -> Curve:
        """Return the curve, with NaN for a value that is missing."""
        values = self._numbers(self.values)
        if self.imaginary is not None:
            values = values + 1j * self._numbers(self.imaginary)
        if self.axis is None:
            return Curve(None, values)
        axis = self._numbers(self.axis)
        self._require(self.axis, np.isfinite(axis), "a place on the axis")
        return Curve(axis, values)

    def stds(self) -> NDArray[Any] | None:
        """Return the noise [p] of the curve's values, or None if no column has that."""
        if self.noise is None:
            return None
        stds = self._numbers(self.noise)
        gaps = np.isnan(self._numbers(self.values))
        self._require(self.noise, (stds > 0) | gaps, "a positive std")
        return stds

    def checked_units(self, output: str, units: Mapping[str, str]) -> dict[str, str]:
        """Return the `units` of `output` and "output.axis", or where they lack one, the table's.

        A column in another unit is refused, as nothing is converted.
        """
        unit = units.get(output) or names.unit_in(output)
        for column in filter(None, (self.values, self.imaginary, self.noise)):
            unit = self._checked_unit(column, output, unit)
        if self.noise and self._in_percent(self.noise) and not self._in_percent(self.values):
            raise InputError(
                f"The column {self.noise!r} of {self.table.name} is in %; give the noise in the "
                f"unit of {output}."
            )
        checked = {output: unit} if unit else {}
        if self.axis is not None:
            label = units.get(f"{output}.axis", "")
            axis_unit = label if is_unit(label) else names.unit_in(label)
            axis_unit = self._checked_unit(self.axis, f"the axis of {output}", axis_unit)
            if axis_unit:
                checked[f"{output}.axis"] = f"axis [{axis_unit}]"
        return checked

    def _checked_unit(self, column: str, what: str, ours: str) -> str:
        """Return the unit of `what`: `ours`, or else the `column`'s. They must not differ."""
        theirs = self.table.unit_of(column)
        # The end of a name such as force_kN is a unit only if it is a multiple of ours.
        ending = re.split(r"[_/ ]", column)[-1]
        is_multiple = ours != "" and without_prefix(ending) == without_prefix(ours)
        if not theirs and is_multiple and len(column) > 1:
            theirs = ending
        where = f"the column {column!r} of {self.table.name}"
        names.require_units({what: ours}, {what: theirs}, where)
        return ours or theirs

    def _in_percent(self, column: str) -> bool:
        return self.table.unit_of(column) == "%" or self.table.in_percent(column)

    @property
    def _rows(self) -> list[int]:
        """The curve's rows: not those with neither a place nor a value, beside a longer column."""
        cells = self.table.cells
        if self.axis is None:
            return list(range(len(self.table.lines)))
        pairs = zip(cells[self.axis], cells[self.values], strict=True)
        return [row for row, pair in enumerate(pairs) if pair != ("", "")]

    def _numbers(self, column: str) -> NDArray[Any]:
        return np.array(self.table.numbers(column))[self._rows]

    def _require(self, column: str, valid: NDArray[Any], wanted: str) -> None:
        """Refuse the first of the curve's rows that is not `valid` in this `column`."""
        if valid.all():
            return
        row = self._rows[int(valid.argmin())]
        cell = self.table.cells[column][row]
        fault = "is empty" if cell == "" else f"has {cell}"
        raise InputError(
            f"Line {self.table.lines[row]}, column {column!r} of {self.table.name} must hold "
            f"{wanted}, but {fault}; correct it, or delete the line."
        )


def _require_one_meaning(table: Table, number: int) -> None:
    """Refuse a `number` that counts to one column and is the name of another."""
    counted = table.places.get(number)
    if str(number) in table.cells and counted not in (None, str(number)):
        raise InputError(
            f"Column {number} of {table.name} is {counted!r}, but another is called "
            f"'{number}'; give the name of the one that you mean, in quotes."
        )


def measurements_in(
    table: Table,
    outputs: Sequence[str],
    curves: Sequence[str],
    axis: str | None,
    units: Mapping[str, str] = {},
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the data, and the noise, of those `outputs` that have a column, each by name.

    A column "name_noise" holds the stds. The `curves` run along the column `axis`; by default along
    the only one that is left. A column that is not in the `units` of its output, or of
    "output.axis", is refused.
    """
    value_columns = table.columns_for(outputs, units)
    if not value_columns:
        raise InputError(
            f"{table.name} must have a column for one of the outputs {', '.join(outputs)}."
            f"{table.elsewhere}"
        )
    noise_columns = {name: _noise_column(table, column) for name, column in value_columns.items()}
    if axis is None or axis.isdecimal():  # a number counts the columns of the runs' own table
        taken = {*value_columns.values(), *noise_columns.values()}
        left = [name for name in table.cells if name not in taken]
        if len(left) > 1 and any(name in curves for name in value_columns):
            raise InputError(
                f"Keep one column beside the outputs in {table.name}, as their axis, not "
                f"{', '.join(left)}."
            )
        axis = left[0] if left else None
    data = {}
    noise = {}
    for name, column in value_columns.items():
        axis_column = table.find(axis) if axis and name in curves else None
        columns = CurveColumns(table, values=column, axis=axis_column, noise=noise_columns[name])
        columns.checked_units(name, units)
        data[name] = columns.curve()
        if columns.noise is not None:
            noise[name] = columns.stds()
    return data, noise


def _noise_column(table: Table, column: str) -> str | None:
    """Return the column that is called as `column` is and then "_noise", with or without a unit."""
    stem = names.parts_of(column)[0] if names.unit_in(column) else column
    return table.match(f"{column}_noise") or table.match(f"{stem}_noise")
