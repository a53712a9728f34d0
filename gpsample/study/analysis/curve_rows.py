"""Noticing rows that are points along the curves of a few runs, such as one for each time."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU
from gpsample.space.space import Space

_FEWEST_POINTS = 5  # in a curve
_FEWEST_CURVES = 3
_DENSER = 3  # times as many points along an axis as along any other input

# The largest table in which curves are looked for.
_MOST_INPUTS = 30
_MOST_ROWS = 200_000


class CurveRows(NamedTuple):
    """Samples that fall into groups, each of which shares a design and differs along `axes`."""

    axes: list[str]
    groups: Tensor  # [n]: the design of each sample, from 0

    @classmethod
    def among(cls, unit: Tensor, space: Space) -> "CurveRows | None":
        """Return the curves of the samples `unit` [n, d] of the cube; None for separate runs.

        A point on a curve is predicted well from its neighbours there, which says nothing of a new
        design. A grid has as many points along each input, and so has no curves.
        """
        rows, dim = unit.shape
        if not (1 < dim <= _MOST_INPUTS and 2 * _FEWEST_POINTS <= rows <= _MOST_ROWS):
            return None
        x = unit.to(CPU).numpy()
        input_of_axis = np.array(space.axes)
        entries = list(space.inputs.values())
        lengths = _points_along_inputs(x, space)
        longest_first = sorted(space.free, key=lambda column: -lengths[column])

        # The curves may run along the first `count` inputs, if the next has far fewer points.
        for count, (last, following) in enumerate(pairwise(longest_first), 1):
            if lengths[last] < max(_FEWEST_POINTS, _DENSER * lengths[following]):
                continue
            along = longest_first[:count]
            groups = _groups_of_equal_rows(x[:, ~np.isin(input_of_axis, along)])
            # A new run has one of the same steps or options, so those alone make no new design.
            continuous = [
                column for column in longest_first[count:] if not entries[column].discrete
            ]
            most_values = max(
                (len(np.unique(x[:, input_of_axis == column])) for column in continuous), default=0
            )
            if continuous and _are_curves(np.bincount(groups), most_values):
                axes = [space.names[column] for column in sorted(along)]
                return cls(axes, torch.from_numpy(groups))
            if most_values < _FEWEST_CURVES:
                return None
        return None


def _points_along_inputs(x: NDArray[Any], space: Space) -> dict[int, Any]:
    """By column, the median number of the different rows of `x` that differ in that input alone."""
    distinct = np.unique(x, axis=0)
    input_of_axis = np.array(space.axes)
    lengths = {}
    for column in space.free:
        groups = _groups_of_equal_rows(distinct[:, input_of_axis != column])
        lengths[column] = np.median(np.bincount(groups)[groups])
    return lengths


def _groups_of_equal_rows(x: NDArray[Any]) -> NDArray[Any]:
    """A number [n] for each row of `x`, from 0, which equal rows share."""
    _, groups = np.unique(x, axis=0, return_inverse=True)
    return groups.ravel()


def _are_curves(sizes: NDArray[Any], most_values: int) -> bool:
    """Whether groups of these `sizes` are curves, if an input takes `most_values` among them."""
    is_long = sizes >= _FEWEST_POINTS
    if is_long.sum() >= _FEWEST_CURVES:
        return most_values >= _FEWEST_CURVES
    # One or two curves count if they are all that there is, but for a stray row or two.
    return bool(sizes[~is_long].sum() < _FEWEST_CURVES)
