"""An angle as a point on a circle, on two axes of the cube: ½ + ½(cos, sin).

Every kernel and every distance in the cube is then periodic, and an ascent meets no seam.
"""

import math

import torch
from torch import Tensor

_OFF_CENTRE = 1e-100  # added to the cosine, so that the centre too has a direction and a gradient


def onto(shares: Tensor, first_axes: list[int]) -> Tensor:
    """Return `shares` [..., a] with a point on a circle in place of each share of a turn.

    The shares of a turn are on the `first_axes`, and each point takes that axis and the next.
    """
    columns = list(shares.unbind(-1))
    for axis in first_axes:
        angle = 2 * math.pi * columns[axis]
        columns[axis] = 0.5 + 0.5 * angle.cos()
        columns[axis + 1] = 0.5 + 0.5 * angle.sin()
    return torch.stack(columns, -1)


def share_of(pair: Tensor) -> Tensor:
    """Return the share [..., 1] of a turn, from 0 to 1, in the direction of `pair` [..., 2]."""
    cos, sin = (pair - 0.5).chunk(2, -1)
    return (torch.atan2(sin, cos + _OFF_CENTRE) / (2 * math.pi)).remainder(1)


def nearest(unit: Tensor, first_axes: list[int]) -> Tensor:
    """Return `unit` [..., a] with each pair of axes moved onto its circle, differentiably."""
    columns = list(unit.unbind(-1))
    for axis in first_axes:
        cos = columns[axis] - 0.5 + _OFF_CENTRE
        sin = columns[axis + 1] - 0.5
        columns[axis] = 0.5 + 0.5 * cos / cos.hypot(sin)
        columns[axis + 1] = 0.5 + 0.5 * sin / cos.hypot(sin)
    return torch.stack(columns, -1)
