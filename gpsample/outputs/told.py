"""The forms in which results are told: numbers, arrays and curves, alone or by name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpsample.core import InputError
from gpsample.core.arrays import CPU, Values, as_tensor, read_noise
from gpsample.core.curve import Curve

Row = dict[str, complex | Curve]


def rows_of(y: Values, count: int, unnamed: str) -> list[Row]:
    """Return the outputs of `count` points, as a dict for each. One with no name is `unnamed`."""
    if _lists_dicts(y):
        if len(y) != count:
            raise InputError(f"y must hold a result for each of the {count} points, not {len(y)}.")
        return [rows_of(row, 1, unnamed)[0] for row in y]
    is_frame = hasattr(y, "columns") and all(isinstance(name, str) for name in y.columns)
    if isinstance(y, Mapping) or is_frame:
        columns = {str(name): column_of(y[name], count, f"The output {name!r}") for name in y}
    else:
        columns = {unnamed: column_of(y, count, "y")}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def column_of(values: Values, count: int, name: str) -> list[complex | Curve]:
    """Return one output at each of `count` points. An array becomes a `Curve` with no axis."""
    if isinstance(values, Curve):
        if values.axis is not None:
            return _on_one_axis(values, count, name)
        values = values.values
    if _is_ragged(values) and len(values) == count:
        return [column_of(math.nan if value is None else value, 1, name)[0] for value in values]
    column = as_tensor(values, name, CPU, allow_complex=True)
    if column.numel() == count and column.squeeze().ndim <= 1:
        return column.flatten().tolist()
    if count == 1 and column.shape[0] != 1:
        column = column[None]
    if column.ndim < 2 or len(column) != count or column.numel() == 0:
        raise _wrong_shape(name, count, column.shape)
    return [Curve(None, row) for row in column]


def noise_by_output(noise: Values, unnamed: str) -> dict[str, Values]:
    """Return the stds in `noise` by output, unchecked. Those with no name are of `unnamed`."""
    if _lists_dicts(noise):
        names = dict.fromkeys(name for row in noise for name in row)
        return {str(name): [row.get(name, math.nan) for row in noise] for name in names}
    if isinstance(noise, Mapping) or hasattr(noise, "columns"):
        return {str(name): noise[name] for name in noise}
    return {unnamed: noise}


def stds_of(noise: Values, count: int) -> list[float]:
    """Return one output's std at each of `count` points, from one for each or one for all."""
    stds = as_tensor(noise, "noise", CPU)
    if stds.numel() == count:
        stds = stds.flatten()
    return read_noise(stds, (count,), CPU).tolist()


def _on_one_axis(curves: Curve, count: int, name: str) -> list[complex | Curve]:
    """A curve for each row of the values [count, p] of `curves`."""
    rows = curves.values.reshape(-1, len(curves.axis))
    if curves.values.ndim > 2 or len(rows) != count:
        raise _wrong_shape(name, count, curves.values.shape)
    return [Curve(curves.axis, row) for row in rows]


def _lists_dicts(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(isinstance(row, Mapping) for row in values)


def _is_ragged(values: Any) -> bool:
    """Whether it lists curves, or arrays that need not be of one length."""
    holds_objects = getattr(values, "dtype", None) == np.dtype(object) and np.iterable(values)
    if not (isinstance(values, list | tuple) or holds_objects):
        return False
    return any(isinstance(value, Curve) or np.iterable(value) for value in values)


def _wrong_shape(name: str, count: int, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{name} must hold one number for each of the {count} points, or one curve for each, not "
        f"shape {list(shape)}; give several outputs as a dict."
    )
