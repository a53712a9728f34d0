"""How far each input can vary, and which inputs the runs have not moved."""

import torch
from torch import Tensor

from gpsample.space.space import Space
from gpsample_kernels.transfers import constant

BARELY = 0.05  # of an input's width; runs that span less say nothing of the rest of it
_FEWEST_CLOSE = 4  # runs; fewer may lie that close together by chance


def widths_of(space: Space, like: Tensor) -> Tensor:
    """The width [a] of each axis of the cube: 1, or that of the usual values if it scatters."""
    widths = constant((1,) * len(space.axes), like)
    if not space.scattered:
        return widths
    low, high = space.evened(torch.stack([0 * widths, widths]))
    scatters = constant(tuple(column in space.scattered for column in space.axes), like)
    return (high - low).where(scatters > 0, widths)


def extent_of(x: Tensor) -> Tensor:
    """How far [..., a] the points `x` [..., n, a] reach along each axis."""
    return x.amax(-2) - x.amin(-2)


def unmoved(extent: Tensor, widths: Tensor, count: Tensor | int) -> Tensor:
    """[..., a], true where `count` runs of this `extent` have held an axis of these `widths`."""
    return (extent <= BARELY * widths * (count >= _FEWEST_CLOSE)) & (count > 1)


def unmoved_axes(x: Tensor, widths: Tensor) -> Tensor:
    """[..., a], true for the axes that the runs `x` [..., n, a] have held or barely moved."""
    count = x.shape[-2]
    return unmoved(extent_of(x) if count else x.sum(-2), widths, count)


def unmoved_inputs(space: Space, x: Tensor) -> list[str]:
    """The inputs of `space` that the runs `x` [n, a] of its cube have held or barely moved."""
    held = unmoved_axes(x, widths_of(space, x)).tolist()
    moved = {column for column, still in zip(space.axes, held, strict=True) if not still}
    return [space.names[column] for column in space.free if column not in moved]
