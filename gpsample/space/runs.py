"""Runs in the user's units as a dataset, and the inputs that they have not varied."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Columns, Dataset
from gpsample.engine.data.spread import unmoved_axes
from gpsample.space.space import Space
from gpsample_kernels.transfers import upload


def dataset_of(
    space: Space,
    names: Sequence[str],
    x: Tensor,
    y: Columns,
    noise: Columns | None = None,
    gradients: Columns | None = None,
) -> Dataset:
    """Return the runs `x` [b, n, d] as a dataset of the outputs `names`, in the cube of `space`.

    `y` and `noise` hold [b, n] by output, and `gradients` [b, n, d]. All are in the user's units,
    and a single seed may leave out b. Studies, tables and comparisons all build theirs here.
    """
    x = x if x.ndim == 3 else x[None]
    outputs = _stacked(y, names, like=x[..., 0])
    stds = None
    if noise and not noise.keys().isdisjoint(names):
        stds = _stacked(noise, names, like=x[..., 0])
    slopes = None
    if gradients and not gradients.keys().isdisjoint(names):
        slopes = space.slopes_in_unit(x, _stacked(gradients, names, like=x))
        slopes = slopes.where(outputs.isfinite()[..., None], torch.nan)
    unit = space.to_unit(x)
    return Dataset(
        x=unit,
        outputs=outputs,
        noise=stds,
        gradients=slopes,
        task=None if space.fidelity is None else space.level_of(x),
        tasks=len(space.costs),
        names=tuple(names),
        widths=space.widths(unit).expand(len(unit), -1),
    )


def unmoved_inputs(space: Space, x: Tensor) -> list[str]:
    """Return the inputs that the runs `x` [n, a] of the cube have held, or barely moved."""
    is_held = unmoved_axes(x, space.widths(x)).tolist()
    moved = {column for column, held in zip(space.axes, is_held, strict=True) if not held}
    return [space.names[column] for column in space.free if column not in moved]


def _stacked(columns: Columns, names: Sequence[str], like: Tensor) -> Tensor:
    """A row shaped `like` for each of the `names`, with NaN for all that is missing or infinite."""
    unknown = like.new_full((), torch.nan)
    rows = [upload(columns.get(name, unknown), like.device) for name in names]
    table = torch.stack([row.to(like.dtype).expand_as(like) for row in rows])
    return table.where(table.isfinite(), torch.nan)
