"""BoTorch's models that are ensembles: of Gaussian processes, or of plain predictors.

The letters are s members, and m or k points.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.adapters.unbatched import SingleModel
from gpsample.engine.models.averaged import for_each_member, mixed_covariance, mixed_moments
from gpsample_kernels import gls, jittered_cholesky

# Times the outputs' std. Plain predictors state no noise, and agree where they are sure.
_LEAST_STD = 1e-6


@dataclass(frozen=True)
class ProcessEnsemble(SingleModel):
    """An equal mixture of the processes `rows` of a `native` model that is a batch of them."""

    native: Any
    rows: tuple[int, ...]

    @property
    def members(self) -> list[SingleModel] | None:
        return [replace(self, rows=(row,)) for row in self.rows] if len(self.rows) > 1 else None

    def moments(self, x: Tensor) -> Prediction:
        posterior = self.native.posterior(x)
        mean = posterior.mean[..., self.rows, :, 0]
        return mixed_moments(Prediction(mean, posterior.variance[..., self.rows, :, 0].sqrt()))

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        count = x.shape[-2]
        joint = self.native.posterior(torch.cat([x, other], -2)).distribution
        means = joint.mean[..., self.rows, :]
        covariances = joint.covariance_matrix[..., self.rows, :count, count:]
        return mixed_covariance(covariances, means[..., :count], means[..., count:])

    def noise_std(self, x: Tensor) -> Tensor:
        noisy = self.native.posterior(x[:1], observation_noise=True)
        noise = noisy.variance - self.native.posterior(x[:1]).variance
        return noise[..., self.rows, :, 0].clamp_min(0).mean().sqrt()

    def condition(self, x: Tensor, y: Tensor) -> SingleModel:
        self.native.posterior(x)  # gpytorch updates the caches that a prediction leaves
        members = self.native.batch_shape
        x = for_each_member(x).expand(*members, -1, -1)
        y = y[..., None].expand(*members, -1, -1)
        return replace(self, native=self.native.condition_on_observations(x, y))


@dataclass(frozen=True)
class PredictorEnsemble(SingleModel):
    """The normal distribution with the mean and covariance of a `native` model's s predictions.

    Attributes:
        scale: The std of the outputs.
        x, y: The points [k, d] and values [k] that it has been conditioned on since its fit.
    """

    native: Any
    scale: Tensor
    x: Tensor
    y: Tensor

    def moments(self, x: Tensor) -> Prediction:
        mean, loadings = self._mean_and_loadings(x)
        return Prediction(mean, (loadings.square().sum(-1) + self._least_variance).sqrt())

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        return self._mean_and_loadings(x)[1] @ self._mean_and_loadings(other)[1].mT

    def noise_std(self, x: Tensor) -> Tensor:
        return _LEAST_STD * self.scale

    def condition(self, x: Tensor, y: Tensor) -> SingleModel:
        return replace(self, x=torch.cat([self.x, x]), y=torch.cat([self.y, y]))

    @property
    def _least_variance(self) -> Tensor:
        return (_LEAST_STD * self.scale).square()

    def _mean_and_loadings(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., m] at `x`, and a root [..., m, s] of the covariance."""
        mean, loadings = self._of_members(x)
        if not len(self.x):
            return mean, loadings
        known_mean, known = self._of_members(self.x)
        covariance = known @ known.mT + torch.diag(self._least_variance.expand(len(known)))
        factor, _ = jittered_cholesky(covariance, self.scale.square())
        directions = gls.whiten(factor, known)  # orthonormal, but for the least variance
        along = loadings @ directions.mT
        shift = along @ gls.whiten(factor, (self.y - known_mean)[:, None])
        return mean + shift[..., 0], loadings - along @ directions

    def _of_members(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values = self.native.posterior(x).values[..., 0].mT
        mean = values.mean(-1)
        return mean, (values - mean[..., None]) / max(values.shape[-1] - 1, 1) ** 0.5
