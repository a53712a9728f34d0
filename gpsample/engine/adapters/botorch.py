"""A BoTorch model as a study's surrogate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models.ensemble import EnsembleModel
from botorch.utils.transforms import is_ensemble, is_fully_bayesian
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.core import Prediction
from gpsample.core.arrays import seeded_globally
from gpsample.engine.adapters.botorch_ensembles import PredictorEnsemble, ProcessEnsemble
from gpsample.engine.adapters.unbatched import SingleModel, UnbatchedSurrogate


@dataclass(frozen=True)
class BotorchSurrogate(UnbatchedSurrogate):
    """`make(train_X, train_Y)` gives a model. A process that is in training mode is fitted here."""

    make: Callable[[Tensor, Tensor], Any]

    def fit_one(self, x: Tensor, y: Tensor) -> SingleModel:
        with seeded_globally(len(y), x.device), torch.inference_mode(False), torch.enable_grad():
            model = self.make(x.clone(), y[:, None].clone())
            if model.training and not isinstance(model, EnsembleModel):
                _fit(model)
        model.eval().requires_grad_(False)
        if isinstance(model, EnsembleModel):
            scale = y.std(correction=0)
            return PredictorEnsemble(model, scale.where(scale > 0, 1), x=x[:0], y=y[:0])
        if is_ensemble(model):
            return ProcessEnsemble(model, rows=tuple(range(model.batch_shape[-1])))
        return _FittedBotorch(model)


def _fit(model: Any) -> None:
    """Fit a Gaussian process as BoTorch would: by NUTS if it is fully Bayesian."""
    if is_fully_bayesian(model):
        fit_fully_bayesian_model_nuts(model, disable_progbar=True)
    else:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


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
