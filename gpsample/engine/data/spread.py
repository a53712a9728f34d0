"""How far each input can vary, and which inputs the runs have not moved."""

from torch import Tensor

BARELY = 0.05  # of an input's width; runs that span less say nothing of the rest of it
_FEWEST_CLOSE = 4  # runs; fewer may lie that close together by chance


def extent_of(x: Tensor) -> Tensor:
    """Return how far [..., a] the points `x` [..., n, a] reach along each axis."""
    return x.amax(-2) - x.amin(-2)


def unmoved(extent: Tensor, widths: Tensor, count: Tensor | int) -> Tensor:
    """Return [..., a], true where `count` runs of this `extent` held an axis of these `widths`."""
    return (extent <= BARELY * widths * (count >= _FEWEST_CLOSE)) & (count > 1)


def unmoved_axes(x: Tensor, widths: Tensor) -> Tensor:
    """Return [..., a], true for the axes that the runs `x` [..., n, a] held or barely moved."""
    count = x.shape[-2]
    return unmoved(extent_of(x) if count else x.sum(-2), widths, count)
