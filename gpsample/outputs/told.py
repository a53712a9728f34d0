"""The forms in which results are told: numbers, arrays and curves, alone or by name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpsample.core import InputError
from gpsample.core.arrays import CPU, Values, as_tensor
from gpsample.core.curve import Curve

Row = dict[str, complex | Curve]


def rows_of(y: Values, count: int, unnamed: str) -> list[Row]:
    """The outputs of `count` points, a dict for each. Those with no name are called `unnamed`."""
    if isinstance(y, list | tuple) and any(isinstance(row, Mapping) for row in y):
        if len(y) != count:
            raise InputError(f"y must hold a result for each of the {count} points, not {len(y)}.")
        return [rows_of(row, 1, unnamed)[0] for row in y]
    is_table = hasattr(y, "columns") and all(isinstance(name, str) for name in y.columns)
    if isinstance(y, Mapping) or is_table:
        columns = {str(name): column_of(y[name], count, f"The output {name!r}") for name in y}
    else:
        columns = {unnamed: column_of(y, count, "y")}
    return [{name: values[i] for name, values in columns.items()} for i in range(count)]


def column_of(values: Values, count: int, name: str) -> list[complex | Curve]:
    """One output of `count` points. An array comes as a `Curve` with no axis."""
    if isinstance(values, Curve) and values.axis is None:
        values = values.values
    if isinstance(values, Curve):
        rows = values.values.reshape(-1, len(values.axis))
        if values.values.ndim > 2 or len(rows) != count:
            raise _wrong_shape(name, count, values.values.shape)
        return [Curve(values.axis, row) for row in rows]
    if _is_ragged(values) and len(values) == count:
        return [column_of(math.nan if v is None else v, 1, name)[0] for v in values]
    column = as_tensor(values, name, CPU, allow_complex=True)
    if column.numel() == count and column.squeeze().ndim <= 1:
        return column.flatten().tolist()
    if count == 1 and column.shape[0] != 1:
        column = column[None]
    if column.ndim < 2 or len(column) != count or column.numel() == 0:
        raise _wrong_shape(name, count, column.shape)
    return [Curve(None, row) for row in column]


def _is_ragged(values: Any) -> bool:
    """Whether it lists curves, or arrays that need not be of one length."""
    listed = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    return (
        listed
        and np.iterable(values)
        and any(isinstance(v, Curve) or np.iterable(v) for v in values)
    )


def _wrong_shape(name: str, count: int, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{name} must hold one number for each of the {count} points, or one curve for each, not "
        f"shape {[*shape]}; give several outputs as a dict."
    )
