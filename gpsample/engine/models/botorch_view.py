"""A fitted model, as BoTorch's acquisition functions want to see it."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.models.model import Model as BotorchModel
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpsample.core import InputError, map_tensors
from gpsample.engine.models.model import Model
from gpsample.engine.models.units import InUnits
from gpsample.engine.models.warps import Warp


class WarpedPosterior(GPyTorchPosterior):
    """Draws and quantiles of `unwarp`(`latent`), for outputs [..., q] that are not normal.

    Args:
        normal: A normal distribution with the same moments, which analytic acquisitions take.
        latent: The posterior of the warped outputs.
        rising: Whether `unwarp` is an increasing function.
    """

    def __init__(
        self, normal: Any, latent: Any, unwarp: Callable[[Tensor], Tensor], rising: bool = True
    ) -> None:
        super().__init__(normal)
        self._latent = latent
        self._unwarp = unwarp
        self._rising = rising

    def scaled(self, normal: Any, weight: Tensor, offset: float) -> "WarpedPosterior":
        """Return the posterior of `weight` times the outputs plus `offset`, with that `normal`."""

        def unwarp(latent: Tensor) -> Tensor:
            return weight * self._unwarp(latent) + offset

        return WarpedPosterior(normal, self._latent, unwarp, rising=bool(weight > 0))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Return joint draws [..., q, 1]."""
        return self._outputs(self._latent.rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Return the draws [..., q, 1] that these standard normal ones give."""
        return self._outputs(self._latent.rsample_from_base_samples(sample_shape, base_samples))

    def quantile(self, value: Tensor) -> Tensor:
        """Return each output's marginal quantiles."""
        return self._outputs(self._latent.quantile(value if self._rising else 1 - value))

    def _outputs(self, latent: Tensor) -> Tensor:
        return self._unwarp(latent[..., 0])[..., None]


class BotorchView(BotorchModel, FantasizeMixin):
    """`sign` times the function that `model` predicts, with the same posterior.

    `train_inputs` holds the `samples` [..., n, d], which entropy acquisitions ask for.
    """

    likelihood = None
    num_outputs = 1

    def __init__(self, model: Model, samples: Tensor, sign: int = 1) -> None:
        super().__init__()
        self.source = model
        self.train_inputs = (samples,)
        self.sign = sign

    @property
    def batch_shape(self) -> torch.Size:
        """The model's batch dimensions."""
        return self.source.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Return the joint distribution at `X` [..., q, d]: normal, or a warp's image of that."""
        if output_indices not in (None, [0]):
            raise InputError(f"The model has one output, so it cannot give {output_indices}.")
        normal = self._normal(self.source, X, observation_noise)
        if self.source.warp is None:
            posterior = GPyTorchPosterior(normal)
        else:
            posterior = self._warped(normal, self.source.warp, X, observation_noise)
        if posterior_transform is None:
            return posterior

        transformed = posterior_transform(posterior, X=X)
        is_linear = isinstance(posterior_transform, ScalarizedPosteriorTransform)
        if not (is_linear and isinstance(posterior, WarpedPosterior)):
            return transformed
        # BoTorch's transform keeps only the normal, so the warp is put back around it.
        weight = posterior_transform.weights[0]
        return posterior.scaled(transformed.distribution, weight, posterior_transform.offset)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "BotorchView":
        """Return the view of the model that has also seen `X` [..., q, d] and `Y` [..., q, 1].

        `noise` [..., q, 1] is the known variance of those results.
        """
        y = self.sign * Y[..., 0]
        model: Model
        if noise is None:
            model = self.source.condition(X, y)
        elif isinstance(self.source, InUnits):
            model = self.source.condition(X, y, noise=noise[..., 0].sqrt())
        else:
            model = self.source.condition_noisy(X, y, std=noise[..., 0].sqrt())
        parts = [x.to(X.device).expand(*model.batch_shape, -1, -1) for x in (*self.train_inputs, X)]
        return BotorchView(model, torch.cat(parts, -2), self.sign)

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """Return `X` itself, since the model scales its inputs."""
        return X

    def _normal(self, model: Model, X: Tensor, noise: bool | Tensor) -> MultivariateNormal:
        """The normal with the `model`'s moments at `X`, plus its `noise` or a given variance."""
        mean, std = model.predict(X)
        variance = std.square()
        if isinstance(noise, Tensor):
            variance = variance + noise[..., 0]
        elif noise:
            variance = variance + model.noise_std.to(X.device)[..., None].square()
        covariance = torch.diag_embed(variance)
        if X.shape[-2] > 1:  # the diagonal stays, as `predict` keeps it positive
            below_diagonal = model.covariance(X).tril(-1)
            covariance = covariance + below_diagonal + below_diagonal.mT
        return MultivariateNormal(self.sign * mean, DenseLinearOperator(covariance))

    def _warped(
        self, normal: MultivariateNormal, warp: Warp, X: Tensor, noise: bool | Tensor
    ) -> WarpedPosterior:
        """The posterior at `X` of a model with this `warp`, which has the moments of `normal`."""
        warp = map_tensors(lambda field: field.to(X.device), warp)
        if isinstance(noise, Tensor):  # a variance of the outputs, which becomes a latent one
            noise = noise * (2 * warp.log_slope(self.source.predict_median(X))).exp()[..., None]
        latent = GPyTorchPosterior(self._normal(self.source.latent, X, noise))
        return WarpedPosterior(normal, latent, lambda z: self.sign * warp.inverse(self.sign * z))
