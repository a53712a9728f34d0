"""The number that a calibration minimises: how far the simulator is from the measurements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.quantities import whole_of
from gpsample.goals.calibration.measurements import Measurement
from gpsample.outputs.scope import Scope
from gpsample_kernels.transfers import upload

_FEWEST_VALUES = 5  # from which an output can show its own noise
_LEAST_RATIO = 0.1  # of simulated to measured, under which its logarithm goes on as a straight line


@dataclass(frozen=True, eq=False)
class Misfit:
    """How far N simulated values are from the `measurements`, with independent normal noise.

    Attributes:
        scale: [N], the known std of each value; or if that is fitted, its share of its level.
        levels: [N, g], 1 where a value's noise is the g-th of the levels that are fitted.
        borrowed: The outputs too short to show their noise, which is taken as a share of their
            size.
    """

    measurements: tuple[Measurement, ...]
    scale: NDArray[Any]
    levels: NDArray[Any]
    borrowed: tuple[str, ...]

    @classmethod
    def of(cls, measurements: list[Measurement]) -> "Misfit":
        """Return the misfit, with a level of noise to fit for each output whose noise is unknown.

        An output with too few values shares the level of the longest, in proportion to its size.
        """
        fitted = _values_of_unknown_noise(measurements)
        size = {name: np.sqrt(np.mean(y**2)) or 1 for name, y in fitted.items()}
        short = [name for name, y in fitted.items() if len(y) < _FEWEST_VALUES]
        longest = max(fitted, key=lambda name: len(fitted[name]), default="")
        if longest in short and any(measurement.std is not None for measurement in measurements):
            raise InputError(
                f"{longest!r} has too few values to show its noise; give that in noise=."
            )

        level_names = [name for name in fitted if name == longest or name not in short]
        scales = []
        levels = []
        for measurement in measurements:
            name = whole_of(measurement.output)
            level = longest if name in short else name
            if measurement.std is None:
                scale = size[name] / size[level]
            else:
                scale = measurement.std[measurement.known]
            scales.append(np.broadcast_to(scale, measurement.values.shape))
            one_hot = [float(level == other) for other in level_names]
            levels.append(np.tile(one_hot, (len(measurement.values), 1)))
        return cls(
            measurements=tuple(measurements),
            scale=np.concatenate(scales),
            levels=np.concatenate(levels),
            borrowed=tuple(short) if len(fitted) > 1 else (),
        )

    @property
    def names(self) -> list[str]:
        """The outputs that were measured, with a complex one once."""
        names = (whole_of(measurement.output) for measurement in self.measurements)
        return list(dict.fromkeys(names))

    @cached_property
    def values(self) -> NDArray[Any]:
        """All the measured values [N]."""
        return np.concatenate([measurement.values for measurement in self.measurements])

    @property
    def size(self) -> float:
        """The norm of the residuals of a simulator that gave only zeros."""
        return np.linalg.norm(self.values / self.scale).item()

    @property
    def all_fitted(self) -> bool:
        """Whether no value's noise is known."""
        return all(measurement.std is None for measurement in self.measurements)

    @cached_property
    def relative(self) -> NDArray[Any]:
        """[N], true for the values whose noise is a factor."""
        return np.concatenate([np.full(len(m.values), m.relative) for m in self.measurements])

    def simulated(self, scope: Scope) -> Tensor:
        """Return the simulator's values [..., N] for the measured ones."""
        return torch.cat([measurement.simulated(scope) for measurement in self.measurements], -1)

    def residuals(self, simulated: Tensor) -> Tensor:
        """Return (`simulated` − measured) / `scale` [..., N]; of logarithms, for relative noise."""
        measured = _on_device(self.values, simulated.device)
        difference = simulated - measured
        if self.relative.any():
            is_relative = _on_device(self.relative, simulated.device)
            ratio = simulated / measured.where(is_relative, 1)
            clamped = ratio.clamp_min(_LEAST_RATIO)
            logarithm = clamped.log() + (ratio - clamped) / _LEAST_RATIO
            difference = (measured * logarithm).where(is_relative, difference)
        return difference / _on_device(self.scale, simulated.device)

    def __call__(self, scope: Scope) -> Tensor:
        """Return χ² [...] if the noise is known, and the mean square if one level of it is fitted.

        Otherwise it is −2 ln L less a constant: the known values' χ² plus Σ N_g ln(mean square_g).
        """
        squares = self.residuals(self.simulated(scope)).square()
        level_count = self.levels.shape[1]
        if level_count == 0:
            return squares.sum(-1)
        if level_count == 1 and self.all_fitted:
            return squares.mean(-1)
        levels = _on_device(self.levels, squares.device)
        counts = levels.sum(0)
        mean_squares = (squares @ levels / counts).clamp_min(1e-300)
        is_known = 1 - levels.sum(-1)
        return squares @ is_known + mean_squares.log() @ counts

    def noise(self, residuals: Tensor, parameters: int) -> Tensor:
        """Return the std [..., N] of `residuals` at a fit of so many `parameters`.

        It is 1 where the noise is known.
        """
        levels = _on_device(self.levels, residuals.device)
        count = len(self.values)
        degrees_of_freedom = max(count - parameters, 1)
        variance = residuals.square() @ levels / levels.sum(0) * count / degrees_of_freedom
        rounding = 1e-24 * self.size**2 / count + 1e-100  # the variance left at an exact fit
        is_known = 1 - levels.sum(-1)
        return (variance.clamp_min(rounding) @ levels.T + is_known).sqrt()


def _values_of_unknown_noise(measurements: list[Measurement]) -> dict[str, NDArray[Any]]:
    """By output, all its measured values whose noise is to be fitted."""
    values: dict[str, NDArray[Any]] = {}
    for measurement in measurements:
        if measurement.std is None:
            name = whole_of(measurement.output)
            values[name] = np.append(values.get(name, []), measurement.values)
    return values


def _on_device(values: NDArray[Any], device: torch.device) -> Tensor:
    return upload(torch.from_numpy(values), device)
