"""An angle as a point on a circle, on two axes of the cube: ½ + ½(cos, sin).

Every kernel and every distance in the cube is then periodic, and a climb meets no seam.
"""

import math

import torch
from torch import Tensor


def onto(shares: Tensor, firsts: list[int]) -> Tensor:
    """`shares` [..., a], with the share of a turn on each of the axes `firsts` as such a point."""
    columns = [*shares.unbind(-1)]
    for axis in firsts:
        angle = 2 * math.pi * columns[axis]
        columns[axis : axis + 2] = 0.5 + 0.5 * angle.cos(), 0.5 + 0.5 * angle.sin()
    return torch.stack(columns, -1)


def share_of(pair: Tensor) -> Tensor:
    """The share [..., 1] of a turn, from 0 to 1, in the direction of `pair` [..., 2]."""
    cos, sin = (pair - 0.5).chunk(2, -1)
    return (torch.atan2(sin, cos + 1e-100) / (2 * math.pi)).remainder(1)


def nearest(unit: Tensor, firsts: list[int]) -> Tensor:
    """`unit` [..., a] with each pair of axes moved onto its circle, differentiably."""
    columns = [*unit.unbind(-1)]
    for axis in firsts:
        cos, sin = columns[axis] - 0.5 + 1e-100, columns[axis + 1] - 0.5
        columns[axis : axis + 2] = (0.5 + 0.5 * own / cos.hypot(sin) for own in (cos, sin))
    return torch.stack(columns, -1)
