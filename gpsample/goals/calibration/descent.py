"""Least squares on a `SharedProcess`: the points where its mean comes nearest to a target."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.goals.calibration.shared_process import SharedProcess
from gpsample_kernels import marquardt


@dataclass(frozen=True, eq=False)
class Descent:
    """Towards the least ‖mean − target‖² + caution·variance, for b seeds and m starts.

    Attributes:
        tangent: [b, d, d], a projector onto the directions in which the points may move.
        target: [b, m or 1, r], in the model's components.
        projector: [b, r, r], onto the part of the difference that counts; by default all of it.
    """

    model: SharedProcess
    tangent: Tensor | None
    target: Tensor
    caution: float = 0.0
    projector: Tensor | None = None

    def run(self, start: Tensor, rounds: int) -> Tensor:
        """The points [b, m, d] after so many `rounds` of Levenberg-Marquardt from `start`."""
        return marquardt.minimize(self._value, self._linearised, start, rounds, self.tangent)

    def _value(self, x: Tensor) -> Tensor:
        mean, variance = (
            moment.unflatten(1, x.shape[1:3]) for moment in self.model.moments(x.flatten(1, 2))
        )
        squares = self._counted(mean - self.target[:, :, None]).square().sum(-1)
        return squares + self._weight[..., None] * variance

    def _linearised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, variance, slopes, rise = self.model.linearised(x)
        # The model's std is one more residual.
        weight = self._weight
        std = (weight * variance).clamp_min(1e-300).sqrt()[..., None]
        std_slopes = weight[..., None] * rise / (2 * std)
        residuals = torch.cat([self._counted(mean - self.target), std], -1)
        slopes = torch.cat([self._counted(slopes), std_slopes[..., None]], -1)
        gradient = (slopes @ residuals[..., None])[..., 0]
        return residuals.square().sum(-1), gradient, slopes @ slopes.mT

    @cached_property
    def _weight(self) -> Tensor:
        return self.caution * self.model.total_variance

    def _counted(self, components: Tensor) -> Tensor:
        if self.projector is None:
            return components
        return (components.flatten(1, -2) @ self.projector).view(components.shape)
