"""The limits on the outputs, one for each side of each constraint.

The letters are c limits, k outputs, b seeds and m points.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.search.scene import Scene
from gpsample_kernels.transfers import constant


class Bounds(NamedTuple):
    """Each is broken where sign·(output[row] − limit) is positive. The `limits` are [c, b, 1]."""

    rows: list[int]
    signs: tuple[float, ...]
    limits: Tensor

    @classmethod
    def of(cls, scene: Scene) -> "Bounds":
        """Return the limits of a latent `scene`, in its units."""
        is_stated = torch.stack(tuple(scene.unwarped().limits))[:, :, 0, 0].isfinite()
        stated = is_stated.T.nonzero().tolist()
        rows = [row for row, _ in stated]
        sides = [side for _, side in stated]
        signs = tuple(2.0 * side - 1 for side in sides)
        limits = torch.stack(tuple(scene.limits))[sides, rows]
        limits = _between_flags(scene.observed.outputs[rows], limits, constant(signs, limits))
        return cls(rows, signs, limits)

    def beyond(self, outputs: Tensor) -> Tensor:
        """Return how far [c, b, m] the `outputs` [k, b, m] lie beyond each limit."""
        return constant(self.signs, outputs)[:, None, None] * (outputs[self.rows] - self.limits)

    def excess(self, outputs: Prediction) -> Prediction:
        """Return the mean and std [c, b, m] of `beyond`, for normal `outputs`."""
        return Prediction(self.beyond(outputs.mean), outputs.std[self.rows])


def _between_flags(y: Tensor, limits: Tensor, signs: Tensor) -> Tensor:
    """The `limits` [c, b, 1], each halfway if its results `y` [c, b, n] are only pass or fail."""
    least = y.nan_to_num(math.inf).amin(-1, keepdim=True)
    most = y.nan_to_num(-math.inf).amax(-1, keepdim=True)
    is_at_an_end = ((y == least) | (y == most) | y.isnan()).all(-1, keepdim=True)
    is_flag = is_at_an_end & (y.isfinite().sum(-1, keepdim=True) > 2)
    on_limit = (y - limits).abs().le(1e-9 * (most - least + limits.abs())).any(-1, keepdim=True)
    half = ((most - least) / 2).where(most > least, 0.5)
    return limits + signs[:, None, None] * half.where(is_flag & on_limit, 0)
