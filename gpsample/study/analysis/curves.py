"""Noticing rows that are points along the curves of a few runs, such as one for each time."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU
from gpsample.space.space import Space

_SHORTEST, _FEWEST = 5, 3  # points in a curve, and curves
_DENSER = 3  # times as many points along an axis as along any other input
_MOST_INPUTS, _MOST_ROWS = 30, 200_000


class Curves(NamedTuple):
    """Samples that share a design, and differ only along some `axes`."""

    axes: list[str]
    groups: Tensor  # [n]: the design of each sample, from 0

    @classmethod
    def among(cls, unit: Tensor, space: Space) -> "Curves | None":
        """The curves of the samples `unit` [n, d] of the cube; None if they are separate runs.

        A point on a curve is predicted well from its neighbours there, which says nothing of a new
        design. A grid has as many points along each input, and so has no curves.
        """
        n, d = unit.shape
        if not (1 < d <= _MOST_INPUTS and 2 * _SHORTEST <= n <= _MOST_ROWS):
            return None
        x, columns = unit.to(CPU).numpy(), np.array(space.axes)
        distinct, entries = np.unique(x, axis=0), [*space.inputs.values()]
        lengths = {c: np.median(_sizes(distinct[:, columns != c])) for c in space.free}
        order = sorted(space.free, key=lambda column: -lengths[column])
        for count, (last, following) in enumerate(pairwise(order), 1):
            if lengths[last] < max(_SHORTEST, _DENSER * lengths[following]):
                continue
            rest = ~np.isin(columns, order[:count])
            # A new run has one of the same steps or options, so those alone make no new design.
            varied = [c for c in order[count:] if not entries[c].discrete]
            most_values = max((len(np.unique(x[:, columns == c])) for c in varied), default=0)
            groups = np.unique(x[:, rest], axis=0, return_inverse=True)[1].ravel()
            sizes = np.bincount(groups)
            long = sizes >= _SHORTEST
            many = most_values >= _FEWEST and long.sum() >= _FEWEST
            # One or two curves count if they are all that there is, but for a stray row or two.
            few = bool(varied) and long.sum() < _FEWEST and sizes[~long].sum() < _FEWEST
            if many or few:
                axes = [space.names[column] for column in sorted(order[:count])]
                return cls(axes, torch.from_numpy(groups))
            if most_values < _FEWEST:
                return None
        return None


def _sizes(x: NDArray[Any]) -> NDArray[Any]:
    """For each row of `x`, how many are equal to it."""
    _, inverse, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    return counts[inverse.ravel()]
