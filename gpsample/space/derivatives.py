"""Reading the gradients that a user tells: arrays, or values by output and by input."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, as_tensor, unknown
from gpsample.space.space import Space

Gradients: TypeAlias = dict[str, list[float]]  # of one result: by output, a number for each input


def column_name(output: str, name: str) -> str:
    """Return what a table calls the derivative of `output` in the input `name`."""
    return f"d{output}/d{name}"


def read_gradients(
    given: Values, count: int, space: Space, outputs: Sequence[str]
) -> list[Gradients]:
    """Return the gradients of `count` results. Unnamed ones are of the first of the `outputs`."""
    if given is None:
        return [{} for _ in range(count)]
    if isinstance(given, list | tuple) and any(isinstance(row, Mapping) for row in given):
        if len(given) != count:
            raise InputError(
                f"gradients must hold one for each of {count} results, not {len(given)}."
            )
        return [read_gradients(row, 1, space, outputs)[0] for row in given]
    gradients: list[Gradients] = [{} for _ in range(count)]
    for output, table in _by_output(given, space, outputs).items():
        if table is None:
            continue
        for of_result, row in zip(gradients, _as_rows(table, count, space), strict=True):
            if not all(math.isnan(slope) for slope in row):
                of_result[output] = row
    return gradients


def _by_output(given: Any, space: Space, outputs: Sequence[str]) -> Mapping[str, Any]:
    """The `given` gradients by output. A dict that has only inputs' names is of the first."""
    keys = set(given) if isinstance(given, Mapping) else set()
    if keys.isdisjoint(outputs) or keys.issubset(space.names):
        return {outputs[0]: given}
    for name in given:
        if name not in outputs:
            raise unknown("output with a gradient", name, outputs)
    return given


def _as_rows(given: Any, count: int, space: Space) -> list[list[float]]:
    """One output's gradients [count, d], with NaN for those that are not known."""
    if hasattr(given, "keys") and all(isinstance(key, str) for key in given.keys()):  # noqa: SIM118
        given = _by_input(given, count, space)
    table = as_tensor(given, "gradients", CPU).detach()
    is_flat = table.ndim < 2 and 1 in (count, space.dim) and table.numel() == count * space.dim
    if table.shape != (count, space.dim) and not is_flat:
        raise InputError(
            f"gradients must have shape [{count}, {space.dim}], a row for each result and a column "
            f"for each input, not {list(table.shape)}; give NaN for those that are not known."
        )
    return table.where(table.isfinite(), torch.nan).reshape(count, -1).tolist()


def _by_input(given: Any, count: int, space: Space) -> Tensor:
    """The table [count, d] of a dict, a frame or a series that has the inputs' names."""
    for name in given.keys():  # noqa: SIM118 (a series iterates over its values)
        if name not in space.inputs:
            raise unknown("input or output in the gradients", name, space.names)
    columns = [
        as_tensor(given.get(name, [math.nan] * count), "gradients", CPU).flatten()
        for name in space.names
    ]
    return as_tensor(columns, "gradients").T
