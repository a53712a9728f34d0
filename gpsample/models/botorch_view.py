"""A fitted model, as BoTorch's acquisition functions want to see it."""

from typing import Any

import torch
from botorch.models.model import FantasizeMixin
from botorch.models.model import Model as BotorchModel
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpsample.core import InputError
from gpsample.models.model import Model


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
        """The joint normal distribution at `X` [..., q, d]."""
        if output_indices not in (None, [0]):
            raise InputError(f"The model has one output, so it cannot give {output_indices}.")
        mean, std = self.source.predict(X)
        variance = std.square()
        if isinstance(observation_noise, Tensor):
            variance = variance + observation_noise[..., 0]
        elif observation_noise:
            variance = variance + self.source.noise_std.to(X.device)[..., None].square()
        covariance = torch.diag_embed(variance)
        if X.shape[-2] > 1:  # the diagonal stays, as `predict` keeps it positive
            between = self.source.covariance(X).tril(-1)
            covariance = covariance + between + between.mT
        normal = MultivariateNormal(self.sign * mean, DenseLinearOperator(covariance))
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **_: Any) -> "BotorchView":
        """The view of the model that has also seen `X` [..., q, d] and `Y` [..., q, 1]."""
        model = self.source.condition(X, self.sign * Y[..., 0])
        parts = [x.to(X.device).expand(*model.batch_shape, -1, -1) for x in (*self.train_inputs, X)]
        return BotorchView(model, torch.cat(parts, -2), self.sign)

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """`X` itself: the model does its own scaling."""
        return X
