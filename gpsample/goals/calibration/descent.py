"""Least squares on a `SharedProcess`: the points where its mean comes nearest to a target.

The letters are b seeds, m starts, d parameters and r components of the residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.goals.calibration.shared_process import SharedProcess
from gpsample_kernels import marquardt


@dataclass(frozen=True, eq=False)
class Descent:
    """The minimisation of ‖mean − target‖² + caution·variance.

    Attributes:
        model: The surrogate of the residuals.
        tangent: A projector [b, d, d] onto the directions in which the points may move.
        target: [b, m or 1, r], in the model's components.
        caution: The weight of the model's variance, which keeps the points near the runs.
        projector: [b, r, r], onto the part of the difference that counts; by default all of it.
    """

    model: SharedProcess
    tangent: Tensor | None
    target: Tensor
    caution: float = 0.0
    projector: Tensor | None = None

    def run(self, start: Tensor, rounds: int) -> Tensor:
        """Return the points [b, m, d] after some `rounds` of Levenberg-Marquardt from `start`."""
        return marquardt.minimize(
            self._loss, self._linearised, start, rounds=rounds, tangent=self.tangent
        )

    def _loss(self, x: Tensor) -> Tensor:
        """The loss [b, m, c] of c trials `x` [b, m, c, d] from each start."""
        mean, variance = self.model.moments(x.flatten(1, 2))
        mean = mean.unflatten(1, x.shape[1:3])
        variance = variance.unflatten(1, x.shape[1:3])
        squares = self._projected(mean - self.target[:, :, None]).square().sum(-1)
        return squares + self._variance_weight[..., None] * variance

    def _linearised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss [b, m] at `x` [b, m, d], and half its gradient and Gauss-Newton Hessian."""
        mean, variance, mean_slopes, variance_slopes = self.model.linearised(x)
        # The model's std is one more residual.
        weight = self._variance_weight
        std = (weight * variance).clamp_min(1e-300).sqrt()[..., None]
        std_slopes = weight[..., None] * variance_slopes / (2 * std)
        residuals = torch.cat([self._projected(mean - self.target), std], -1)
        slopes = torch.cat([self._projected(mean_slopes), std_slopes[..., None]], -1)
        gradient = (slopes @ residuals[..., None])[..., 0]
        return residuals.square().sum(-1), gradient, slopes @ slopes.mT

    @cached_property
    def _variance_weight(self) -> Tensor:
        return self.caution * self.model.total_variance

    def _projected(self, components: Tensor) -> Tensor:
        if self.projector is None:
            return components
        return (components.flatten(1, -2) @ self.projector).view(components.shape)
