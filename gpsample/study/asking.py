"""What narrows the points that a study asks for: a list of candidates, and inputs that are held."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, limits, require_finite, unknown, warn
from gpsample.core.names import require_units, units_of
from gpsample.question import Space
from gpsample.question.inputs import Choice, described


def read_candidates(candidates: Values, space: Space, units: Mapping[str, str] = {}) -> Tensor:
    """The different rows [m, d] of a frame, an array or a table's file in these `units`."""
    import pandas as pd  # slow to import

    require_units(units, units_of(candidates), "candidates")
    if isinstance(candidates, str | os.PathLike):
        from gpsample.tables import load_table
        from gpsample.tables.points import points_of

        table = load_table(candidates)
        said, candidates = len(table.remarks), points_of(table, space, units, strict=False)
        for remark in table.remarks[0 if table.summaries else said :]:
            warn(remark)
    if hasattr(candidates, "keys"):
        candidates = _with_known_options(pd.DataFrame(candidates), space)
    rows = space.at_level(space.read(candidates, "candidates", CPU, query=True).detach())
    if rows.ndim != 2 or len(rows) == 0:
        raise InputError(
            f"candidates must have at least one row of {space.dim} inputs, with options that the "
            f"space has, not shape {list(rows.shape)}."
        )
    limits.require_pool(len(rows))
    require_finite(rows, "candidates")
    return rows[torch.tensor(~pd.DataFrame(rows.numpy()).duplicated().to_numpy(), device=CPU)]


def read_fixed(fixed: Mapping[str, Any] | None, space: Space) -> dict[int, float]:
    """The values at which `fixed` holds inputs, by column and as a tensor has them."""
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise InputError(f"fixed must be a dict of values by the inputs' names, not {fixed!r}.")
    for name in {*fixed} - {*space.names}:
        raise unknown("input to fix", name, space.names)
    if not fixed:
        return {}
    lowest = space.point([entry.low for entry in space.inputs.values()])
    given = {name: _single(name, value) for name, value in fixed.items()}
    point = space.read(lowest | given, "fixed", CPU)[0]
    values, nearest, taken = {}, space.nearest(point), space.takes(point)
    for column, (name, entry) in enumerate(space.inputs.items()):
        if not taken[column]:
            raise InputError(
                f"{name} cannot be fixed at {fixed[name]!r}, as it is {described(entry)}; widen it."
            )
        if name in fixed and (entry.width or column == space.fidelity):
            values[column] = nearest[column].item()
    return values


def _single(name: str, value: Any) -> Any:
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple | set):
        raise InputError(f"{name} must be fixed at a single value, not {value!r}.")
    return value


def _with_known_options(frame: Any, space: Space) -> Any:
    """The rows whose options the space has, as the others are beyond its bounds."""
    for name, entry in space.inputs.items():
        if isinstance(entry, Choice) and name in frame and None not in entry.options:
            frame = frame[frame[name].isin(entry.options)]
    return frame
