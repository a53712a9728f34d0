"""The list of candidates that a study may be kept to."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, limits, require_finite, warn
from gpsample.core.names import require_units, units_of
from gpsample.space.inputs import Choice
from gpsample.space.space import Space


def read_candidates(candidates: Values, space: Space, units: Mapping[str, str] = {}) -> Tensor:
    """Return the different rows [m, d] of a frame, an array or a table's file in these `units`."""
    import pandas as pd  # slow to import

    require_units(units, units_of(candidates), "candidates")
    if isinstance(candidates, str | os.PathLike):
        candidates = _from_file(candidates, space, units)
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
    is_duplicate = pd.DataFrame(rows.numpy()).duplicated().to_numpy()
    return rows[torch.tensor(~is_duplicate, device=CPU)]


def _from_file(path: Any, space: Space, units: Mapping[str, str]) -> Values:
    """The points in a table's file, with a warning of each liberty taken in reading them."""
    from gpsample.io.tables import load_table  # pandas is slow to import
    from gpsample.io.tables.points import points_of

    table = load_table(path)
    table.warn_of_omissions()
    earlier_remarks = len(table.remarks)
    points = points_of(table, space, units, strict=False)
    for remark in table.remarks[earlier_remarks:]:
        warn(remark)
    return points


def _with_known_options(frame: Any, space: Space) -> Any:
    """The rows whose options the space has, as the others are beyond its bounds."""
    for name, entry in space.inputs.items():
        if isinstance(entry, Choice) and name in frame and None not in entry.options:
            frame = frame[frame[name].isin(entry.options)]
    return frame
