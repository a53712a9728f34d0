"""The scale on which a calibration's residuals are modelled: plain, or of logarithms.

A curve that spans decades changes by factors, which no quadratic follows, while its logarithm is
nearly straight. The letters are b seeds, n runs and N measured values.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.goals.calibration.measurements import Measurement
from gpsample.goals.calibration.misfit import Misfit
from gpsample_kernels import take_rows
from gpsample_kernels.transfers import upload

_UNEVEN = 10.0  # the ratio of a curve's largest std to its least, from which it spans decades
_CLEAR = 3.0  # stds from zero, for a measured value to have a logarithm
_PLAIN = 10.0  # stds from zero, within which a value without a logarithm keeps its plain scale
_REACH = 0.4  # of a measured value: how far from it the tangent may be taken


@dataclass(frozen=True, eq=False)
class ResidualScale:
    """Residuals that are linear in the simulated values, or else in their logarithms.

    Each is the tangent of the `misfit`'s own residual at the best run. So the two have the same
    least squares once the runs have come there. The logarithm of y is asinh(y / `knee`), which
    also takes zero and either sign. The tensors are [b, 1, N].
    """

    misfit: Misfit
    logged: Tensor
    knee: Tensor
    anchor: Tensor  # the simulated values at which the tangent is taken
    slope: Tensor

    @classmethod
    def of(cls, misfit: Misfit, simulated: Tensor, best: Tensor) -> "ResidualScale":
        """Return the scale for the `simulated` values [b, n, N], given the `best` row [b, 1]."""

        def tensor(values: NDArray[Any]) -> Tensor:
            return upload(torch.from_numpy(values), simulated.device)[None, None]

        measured = tensor(misfit.values)
        std = tensor(misfit.scale)
        relative = tensor(misfit.relative)
        spans_decades = np.repeat(
            [_spans_decades(measurement) for measurement in misfit.measurements],
            [len(measurement.values) for measurement in misfit.measurements],
        )
        logged = tensor(spans_decades)
        if not (misfit.relative.any() or spans_decades.any()):
            return cls(misfit, logged=logged, knee=std, anchor=measured, slope=1 / std)

        is_clear_of_zero = relative | (measured.abs() > _CLEAR * std)
        sizes = simulated * measured.sign()
        # A simulator that goes well past zero is no product of factors.
        passes_zero = (sizes < -_REACH * measured.abs()).any(1, keepdim=True)
        logged = logged & ~(is_clear_of_zero & passes_zero)
        least = sizes.where(sizes > 0, math.inf).amin(1, keepdim=True).minimum(measured.abs())
        has_logarithm = is_clear_of_zero & ~(sizes < 0).any(1, keepdim=True)
        knee = (1e-3 * least).maximum(1e-150 * std).where(has_logarithm, _PLAIN * std)

        reach = (_REACH * measured.abs()).where(is_clear_of_zero, _CLEAR * std)
        at_best = (take_rows(simulated, best) - measured).nan_to_num(0)
        anchor = measured + at_best.clamp(-reach, reach)
        slope = (measured / anchor).where(relative, 1) / std
        slope = slope * anchor.hypot(knee).where(logged, 1)  # by the chain rule, through asinh
        return cls(misfit, logged=logged, knee=knee, anchor=anchor, slope=slope)

    def residuals(self, simulated: Tensor) -> Tensor:
        """Return the residuals [b, m, N] to model, for these `simulated` values."""
        change = self._coordinate(simulated) - self._coordinate(self.anchor)
        return self.misfit.residuals(self.anchor) + self.slope * change

    def simulated(self, residuals: Tensor) -> Tensor:
        """Return the simulated values [b, m, N] that have these modelled `residuals`."""
        change = (residuals - self.misfit.residuals(self.anchor)) / self.slope
        coordinate = self._coordinate(self.anchor) + change
        return (self.knee * coordinate.sinh()).where(self.logged, coordinate)

    def _coordinate(self, values: Tensor) -> Tensor:
        return (values / self.knee).asinh().where(self.logged, values)


def _spans_decades(measurement: Measurement) -> bool:
    """Whether the noise follows the size of the values, and those do not cross zero."""
    if measurement.std is None:
        return False
    values = measurement.values
    stds = measurement.std[measurement.known]
    signs = np.sign(values[measurement.relative | (abs(values) > _CLEAR * stds)])
    uneven = measurement.relative or stds.max() > _UNEVEN * stds.min()
    return bool(uneven and len(np.unique(signs)) == 1)
