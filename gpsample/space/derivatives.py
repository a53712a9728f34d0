"""Reading the gradients that a user tells: arrays, or values by output and by input."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch

from gpsample.core import CPU, InputError, Values, as_tensor, unknown
from gpsample.space.space import Space

Gradients: TypeAlias = dict[str, list[float]]  # of one result: by output, a number for each input


def column_name(output: str, name: str) -> str:
    """What a table calls the derivative of `output` in the input `name`."""
    return f"d{output}/d{name}"


def read_gradients(
    given: Values, count: int, space: Space, outputs: Sequence[str]
) -> list[Gradients]:
    """The gradients of `count` results, by output. Unnamed ones are of the first `outputs`."""
    if given is None:
        return [{} for _ in range(count)]
    if isinstance(given, list | tuple) and any(isinstance(row, Mapping) for row in given):
        if len(given) != count:
            raise InputError(
                f"gradients must hold one for each of {count} results, not {len(given)}."
            )
        return [read_gradients(row, 1, space, outputs)[0] for row in given]
    keys = {*given} if isinstance(given, Mapping) else set()
    by_output = given if keys & {*outputs} and not keys <= {*space.names} else {outputs[0]: given}
    for name in {*by_output} - {*outputs}:
        raise unknown("output with a gradient", name, outputs)
    tables = {k: _table(v, count, space) for k, v in by_output.items() if v is not None}
    return [
        {name: rows[i] for name, rows in tables.items() if not all(map(math.isnan, rows[i]))}
        for i in range(count)
    ]


def _table(given: Any, count: int, space: Space) -> list[list[float]]:
    """One output's [count, d], with NaN for the unknown."""
    if hasattr(given, "keys") and all(isinstance(key, str) for key in given.keys()):  # noqa: SIM118
        for name in {*given.keys()} - {*space.names}:
            raise unknown("input or output in the gradients", name, space.names)
        columns = [given.get(name, [math.nan] * count) for name in space.names]
        parts = [as_tensor(column, "gradients", CPU).flatten() for column in columns]
        given = as_tensor(parts, "gradients").T
    table = as_tensor(given, "gradients", CPU).detach()
    flat = table.ndim < 2 and 1 in (count, space.dim) and table.numel() == count * space.dim
    if table.shape != (count, space.dim) and not flat:
        raise InputError(
            f"gradients must have shape [{count}, {space.dim}], a row for each result and a column "
            f"for each input, not {[*table.shape]}; give NaN for those that are not known."
        )
    return table.where(table.isfinite(), torch.nan).reshape(count, -1).tolist()
