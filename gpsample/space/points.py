"""Reading a user's points: arrays, or dicts and frames that give the inputs by name."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor
from gpsample.space.inputs import Choice, Input

_BLANKS = ("None", "nan", "<NA>", "")  # how Python, NumPy, pandas and files write no value


def as_points(
    points: Values,
    inputs: Mapping[str, Input],
    *,
    named: bool,
    name: str,
    device: torch.device | None,
) -> Tensor:
    """Return `points` as a tensor [..., n, d]. Only their shape is checked.

    Args:
        named: Whether the user has named the `inputs`. If not, a frame may have any columns, in
            the inputs' order.
        name: What an error calls the points.
    """
    if hasattr(points, "keys"):
        points = _by_name(points, inputs, named=named, name=name)
    elif isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
        points = torch.cat([_by_name(row, inputs, named=named, name=name) for row in points])
    x = as_tensor(points, name, device)
    dim = len(inputs)
    if x.ndim < 2 and (dim == 1 or x.numel() in (0, dim)):
        x = x.reshape(-1, dim)
    if x.ndim < 2 or x.shape[-1] != dim:
        raise InputError(
            f"{name} must have shape [n, {dim}], a column per input, not {list(x.shape)}."
        )
    return x


def has_key(points: Values, key: str) -> bool:
    """Return whether `points` are given by name, and have a value of the input `key`."""
    first = points[0] if isinstance(points, list | tuple) and points else points
    return hasattr(first, "keys") and key in first


def _by_name(table: Any, inputs: Mapping[str, Input], *, named: bool, name: str) -> Tensor:
    """The points [n, d] of a dict or a frame. A conditional input is NaN where it has no value."""
    missing = [key for key, entry in inputs.items() if key not in table and not entry.when]
    if missing:
        if isinstance(table, Mapping) or (named and any(isinstance(key, str) for key in table)):
            raise InputError(f"{name} lacks the input {missing[0]!r}; it needs {list(inputs)}.")
        return as_tensor(table, name)
    columns = {
        key: _as_column(table.get(key), entry, key=key, name=name) for key, entry in inputs.items()
    }
    count = max(len(column) for column in columns.values())
    filled = [column if key in table else column.expand(count) for key, column in columns.items()]
    return as_tensor(filled, name).mT


def _as_column(values: Any, entry: Input, *, key: str, name: str) -> Tensor:
    """One value or several of the input `key`, as numbers [n]."""
    may_have_blanks = entry.when and not isinstance(values, Tensor)
    if isinstance(entry, Choice) or may_have_blanks:
        if isinstance(values, str) or not isinstance(values, Iterable):
            values = [values]
        values = [_as_number(value, entry, key) for value in values]
    return as_tensor(values, name).reshape(-1)


def _as_number(value: Any, entry: Input, key: str) -> Any:
    if entry.when and str(value) in _BLANKS:
        options = entry.options if isinstance(entry, Choice) else ()
        if str(value) not in map(str, options):  # None may be an option, and is then no blank
            return math.nan
    return entry.code(value, key) if isinstance(entry, Choice) else value
