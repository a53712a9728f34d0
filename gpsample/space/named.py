"""Reading points whose inputs are given by name, as in a dict or a frame."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from gpsample.core import InputError, as_tensor
from gpsample.space.inputs import Choice, Input


def by_name(table: Any, inputs: Mapping[str, Input], named: bool, name: str) -> Tensor:
    """The points [n, d] of `table`. A conditional input is NaN where it has no value.

    If the `inputs` were not `named` by the user, a frame may have any columns, in their order.
    """
    if missing := [key for key, entry in inputs.items() if key not in table and not entry.when]:
        if isinstance(table, Mapping) or (named and any(isinstance(key, str) for key in table)):
            raise InputError(f"{name} lacks the input {missing[0]!r}; it needs {[*inputs]}.")
        return as_tensor(table, name)
    columns = {key: _numbers(table.get(key), key, entry, name) for key, entry in inputs.items()}
    count = max(map(len, columns.values()))
    return as_tensor(
        [v if key in table else v.expand(count) for key, v in columns.items()], name
    ).mT


def _numbers(column: Any, key: str, entry: Input, name: str) -> Tensor:
    def number(value: Any) -> Any:
        blank = entry.when and str(value) in ("None", "nan", "<NA>", "")
        if blank and str(value) not in map(str, getattr(entry, "options", ())):
            return math.nan
        return entry.code(value, key) if isinstance(entry, Choice) else value

    if isinstance(entry, Choice) or (entry.when and not isinstance(column, Tensor)):
        several = isinstance(column, Iterable) and not isinstance(column, str)
        column = [*map(number, column if several else [column])]
    return as_tensor(column, name).reshape(-1)
