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
    """The different rows [m, d] of a frame, an array or a table's file in these `units`."""
    import pandas as pd  # slow to import

    require_units(units, units_of(candidates), "candidates")
    if isinstance(candidates, str | os.PathLike):
        from gpsample.io.tables import load_table
        from gpsample.io.tables.points import points_of

        table = load_table(candidates)
        table.warn_of_omissions()
        said = len(table.remarks)
        candidates = points_of(table, space, units, strict=False)
        for remark in table.remarks[said:]:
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


def _with_known_options(frame: Any, space: Space) -> Any:
    """The rows whose options the space has, as the others are beyond its bounds."""
    for name, entry in space.inputs.items():
        if isinstance(entry, Choice) and name in frame and None not in entry.options:
            frame = frame[frame[name].isin(entry.options)]
    return frame
