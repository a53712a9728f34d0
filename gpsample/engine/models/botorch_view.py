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


class WarpedPosterior(GPyTorchPosterior):
    """Draws and quantiles of `unwarp`(`latent`), for outputs [..., q] that are not normal.

    Analytic acquisitions take its `distribution`, a normal with the same moments.
    """

    def __init__(
        self, normal: Any, latent: Any, unwarp: Callable[[Tensor], Tensor], rising: bool = True
    ) -> None:
        super().__init__(normal)
        self._latent, self._unwarp, self._rising = latent, unwarp, rising

    def mapped(self, normal: Any, weight: Tensor, offset: float) -> "WarpedPosterior":
        """The posterior of `weight` times the outputs, plus `offset`."""
        return WarpedPosterior(
            normal, self._latent, lambda z: weight * self._unwarp(z) + offset, bool(weight > 0)
        )

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Joint draws [..., q, 1]."""
        return self._outputs(self._latent.rsample(sample_shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """The draws that these standard normal ones give."""
        return self._outputs(self._latent.rsample_from_base_samples(sample_shape, base_samples))

    def quantile(self, value: Tensor) -> Tensor:
        """Each output's own quantiles."""
        return self._outputs(self._latent.quantile(value if self._rising else 1 - value))

    def _outputs(self, latent: Tensor) -> Tensor:
        return self._unwarp(latent[..., 0])[..., None]


class BotorchView(BotorchModel, FantasizeMixin):
    """`sign` times the function that `model` predicts, with the same posterior.

    `train_inputs` holds the samples [..., n, d], which entropy acquisitions ask for.
    """

    likelihood = None
    num_outputs = 1

    def __init__(self, model: Model, samples: Tensor, sign: int = 1) -> None:
        super().__init__()
        self.source, self.train_inputs, self.sign = model, (samples,), sign

    @property
    def batch_shape(self) -> torch.Size:
        """The model's own batch dimensions."""
        return self.source.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """The joint distribution at `X` [..., q, d]: normal, or the warp's image of a normal."""
        if output_indices not in (None, [0]):
            raise InputError(f"The model has one output, so it cannot give {output_indices}.")
        noise = observation_noise
        if self.source.warp is None:
            posterior = GPyTorchPosterior(self._normal(self.source, X, noise))
        else:
            warp = map_tensors(lambda field: field.to(X.device), self.source.warp)
            whole = self._normal(self.source, X, noise)
            if isinstance(noise, Tensor):
                noise = noise * (2 * warp.log_slope(self.source.predict_median(X))).exp()[..., None]
            latent = GPyTorchPosterior(self._normal(self.source.latent, X, noise))
            posterior = WarpedPosterior(
                whole, latent, lambda z: self.sign * warp.inverse(self.sign * z)
            )
        if isinstance(posterior_transform, ScalarizedPosteriorTransform) and self.source.warp:
            weight, offset = posterior_transform.weights[0], posterior_transform.offset
            return posterior.mapped(
                posterior_transform(posterior, X=X).distribution, weight, offset
            )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "BotorchView":
        """The view of the model that has also seen `X` [..., q, d] and `Y` [..., q, 1].

        `noise` [..., q, 1] is the known variance of those results.
        """
        source: Any = self.source
        if noise is None:
            model = source.condition(X, self.sign * Y[..., 0])
        else:
            condition = source.condition if hasattr(source, "space") else source.condition_noisy
            model = condition(X, self.sign * Y[..., 0], noise[..., 0].sqrt())
        parts = [x.to(X.device).expand(*model.batch_shape, -1, -1) for x in (*self.train_inputs, X)]
        return BotorchView(model, torch.cat(parts, -2), self.sign)

    def _normal(self, model: Model, X: Tensor, noise: bool | Tensor) -> MultivariateNormal:
        mean, std = model.predict(X)
        variance = std.square()
        if isinstance(noise, Tensor):
            variance = variance + noise[..., 0]
        elif noise:
            variance = variance + model.noise_std.to(X.device)[..., None].square()
        covariance = torch.diag_embed(variance)
        if X.shape[-2] > 1:  # the diagonal stays, as `predict` keeps it positive
            between = model.covariance(X).tril(-1)
            covariance = covariance + between + between.mT
        return MultivariateNormal(self.sign * mean, DenseLinearOperator(covariance))

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """`X` itself: the model does its own scaling."""
        return X
