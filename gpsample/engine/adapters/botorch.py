"""A BoTorch model as a study's surrogate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.core import Prediction
from gpsample.core.arrays import seeded_globally
from gpsample.engine.adapters.unbatched import SingleModel, UnbatchedSurrogate


@dataclass(frozen=True)
class BotorchSurrogate(UnbatchedSurrogate):
    """`make(train_X, train_Y)` gives a model, which is fitted here if it is in training mode."""

    make: Callable[[Tensor, Tensor], Any]

    def fit_one(self, x: Tensor, y: Tensor) -> SingleModel:
        with seeded_globally(len(y), x.device), torch.inference_mode(False), torch.enable_grad():
            model = self.make(x.clone(), y[:, None].clone())
            if model.training:
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return _FittedBotorch(model.requires_grad_(False))


@dataclass(frozen=True)
class _FittedBotorch(SingleModel):
    """A fitted BoTorch model of one output."""

    native: Any

    def moments(self, x: Tensor) -> Prediction:
        posterior = self.native.posterior(x)
        return Prediction(posterior.mean[..., 0], posterior.variance[..., 0].sqrt())

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        joint = self.native.posterior(torch.cat([x, other], -2)).distribution.covariance_matrix
        return joint[..., : x.shape[-2], x.shape[-2] :]

    def noise_std(self, x: Tensor) -> Tensor:
        noisy = self.native.posterior(x[:1], observation_noise=True)
        noise_free = self.native.posterior(x[:1], observation_noise=False)
        return (noisy.variance - noise_free.variance).clamp_min(0).sqrt().mean()

    def condition(self, x: Tensor, y: Tensor) -> SingleModel:
        self.native.posterior(x)  # gpytorch updates the caches that a prediction leaves
        y = y[..., None]
        if isinstance(self.native.likelihood, FixedNoiseGaussianLikelihood):
            noise = self.noise_std(x).square().expand_as(y)
            return _FittedBotorch(self.native.condition_on_observations(x, y, noise=noise))
        return _FittedBotorch(self.native.condition_on_observations(x, y))
