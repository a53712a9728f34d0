"""Whole functions drawn from a model's posterior, each with a jump where the model has one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.jumps.branched import Border
from gpsample.engine.models.model import Model, Paths
from gpsample.goals.reliability.estimates.bias import Bias
from gpsample_kernels import Stream, jittered_cholesky, linalg


@dataclass(frozen=True, eq=False)
class PathSampler:
    """Draws `count` functions for use under one scatter, for a model of one batch entry.

    Attributes:
        samples: [1, m, d] of that scatter, in the cube.
        anchors: [1, a, d], which cover it. Functions are drawn there, and Kriged between.
        runs: [1, n, d], to which the model was fitted.
    """

    samples: Tensor
    anchors: Tensor
    runs: Tensor
    count: int

    def paths(self, latent: Model, stream: Stream) -> Paths:
        """Return the functions of a `latent` model. At a jump, each has a border and branches."""
        branched = latent.branched
        if branched is None:
            return self._smooth(latent, stream)
        first = self._smooth(branched.first, stream)
        second = self._smooth(branched.second, stream.fork("second"))
        on_first = self._sides(branched.border, stream.fork("border"))
        return lambda x: first(x).where(on_first(x), second(x))

    def _smooth(self, model: Model, stream: Stream) -> Paths:
        """The paths of a Gaussian `model`, each with a bias."""

        def predict(x: Tensor) -> Prediction:
            mean, std = model.predict(x)
            return Prediction(mean[None], std[None])

        weights = torch.ones_like(self.samples[..., 0])
        results = model.predict_mean(self.runs)[None]
        bias = Bias.of(
            self.samples, weights, predict(self.samples), runs=self.runs, results=results
        )
        factor, offset = (field.permute(2, 1, 0) for field in bias.draws(self.count, stream))
        unbiased = model.paths(self.anchors, stream, self.count)

        def paths(x: Tensor) -> Tensor:
            predicted = predict(x)
            errors = factor * (unbiased(x) - predicted.mean) + offset * predicted.std
            return bias.corrected(x, predicted) + errors

        return paths

    def _sides(self, border: Border, stream: Stream) -> Callable[[Tensor], Tensor]:
        """The map from points [1, m, d] to [count, 1, m], true on each border's first side."""
        covariance = border.covariance
        factor, _ = jittered_cholesky(covariance(self.anchors), 1e6)
        normal = stream.normal(self.count, self.anchors.shape[-2]).mT
        weights = linalg.solve_triangular(factor.mT, normal, upper=True)

        def on_first(x: Tensor) -> Tensor:
            errors = (covariance(x, self.anchors) @ weights).movedim(-1, 0)
            return border.moments(x).mean + errors >= 0

        return on_first
