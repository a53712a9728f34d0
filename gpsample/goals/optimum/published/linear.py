"""Bayesian linear regression on a sphere (Doumont et al. 2025).

The inputs are scaled, and projected stereographically onto a sphere in d + 1 dimensions. With a
constant that makes f = d + 2 features, so the work grows only linearly with the n samples.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.acquisition.noisy import log_qei
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.data.scaling import OutputScales
from gpsample.engine.gp.textbook import Hyperparameter, Priors
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints, Surrogate
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.by_draws import BatchInfill
from gpsample.engine.strategies.infill import Infill
from gpsample.goals.optimum.published import vanilla
from gpsample.goals.optimum.published.method import Published, with_model
from gpsample_kernels import gls, lbfgsb, likelihood, linalg
from gpsample_kernels.cholesky import add_diagonal, half_log_det

# The exponential of a parameter that may be any real number, and has no prior.
_FREE = Hyperparameter(start=1, low=math.exp(-20), high=math.exp(20))


@dataclass(frozen=True)
class Linear(Published):
    """Log EI of a linear model of the inputs projected onto a sphere (Doumont et al. 2025)."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        model = SphericalLinear().learn_or_flat(scene.observed, Hints())
        # Believing its own prediction teaches so noisy a model too little to spread a batch.
        search = _OF_ONE_POINT if count + scene.pending.shape[-2] == 1 else _OF_A_BATCH
        return search.propose(with_model(scene, model), count)


# The model has no lengthscales that would shorten an ascent.
_ASCENT = SearchBudget(rounds=100)


class _LongInfill(Infill):
    def budget_for(self, believer: Believer) -> SearchBudget:
        return _ASCENT


class _LongBatchInfill(BatchInfill):
    thinning = 1

    def budget_for(self, believer: Believer) -> SearchBudget:
        return _ASCENT


_SETTINGS: dict[str, Any] = {
    "starts": vanilla.STARTS,
    "candidates": vanilla.RAW_CANDIDATES // vanilla.STARTS,
    "handling": "weight",
}
_OF_ONE_POINT = _LongInfill(log_ei, **_SETTINGS)
_OF_A_BATCH = _LongBatchInfill(log_qei, joint=False, **_SETTINGS)


class Sphere(NamedTuple):
    """The hyperparameters, for standardised outputs. All but the first are [..., 1].

    Attributes:
        lengths: [..., d], each lengthscale ℓ times the global one g.
        constant_share: b₀. The kernel is b₀ + (1 − b₀)·P·P′, for points P on the sphere.
        mean: The prior mean.
        noise: The noise variance.
    """

    lengths: Tensor
    constant_share: Tensor
    mean: Tensor
    noise: Tensor

    @classmethod
    def of(cls, parameters: Tensor) -> Self:
        """Return those of `parameters` [..., d + 4]: ln ℓ, a, logit b₀, the mean and ln(noise)."""
        a, logit, mean, log_noise = parameters[..., -4:].split(1, -1)
        lengthscale = parameters[..., :-4].exp()
        squared_radius = (2 * lengthscale).pow(-2).sum(-1, keepdim=True)
        lengths = lengthscale * (a.sigmoid() * squared_radius).sqrt()
        return cls(lengths, constant_share=logit.sigmoid(), mean=mean, noise=log_noise.exp())

    def features(self, x: Tensor) -> Tensor:
        """Return the features [..., m, f] of `x` [..., m, d], whose products are the kernel."""
        z = (x - 0.5) / self.lengths[..., None, :]
        squared_norm = z.square().sum(-1, keepdim=True)
        share = self.constant_share[..., None]
        factor = (1 - share).sqrt() / (1 + squared_norm)
        constant = share.sqrt().expand_as(squared_norm)
        return torch.cat([2 * factor * z, factor * (squared_norm - 1), constant], -1)

    def regression(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return Φ [..., n, f] and the residuals [..., n, 1], which are 0 where `y` is NaN."""
        used = y.isfinite()[..., None]
        return self.features(x) * used, (y.nan_to_num(0) - self.mean)[..., None] * used

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        """Return minus the log-likelihood [...] of `y` [..., n] at `x`, up to a constant."""
        features, residuals = self.regression(x, y)
        noise = self.noise[..., 0]
        is_tall = features.shape[-2] > features.shape[-1]
        gram = features.mT @ features if is_tall else features @ features.mT
        factor, failed = likelihood.factorise(add_diagonal(gram, self.noise))
        if is_tall:  # by Woodbury's identity
            explained = gls.whiten(factor, features.mT @ residuals).square().sum((-2, -1))
            misfit = (residuals.square().sum((-2, -1)) - explained) / noise
        else:
            misfit = gls.whiten(factor, residuals).square().sum((-2, -1))
        surplus = y.isfinite().sum(-1) - gram.shape[-1]
        loss = 0.5 * (misfit + surplus * noise.log()) + half_log_det(factor)
        return loss.masked_fill(failed, math.inf)


class SphericalLinear(Surrogate):
    """Fits a `Sphere` at the mode of its posterior."""

    def learn(self, data: Dataset, hints: Hints) -> "LinearModel":
        x = data.x.expand(*data.outputs.shape, -1)
        shift, scale, _ = OutputScales.of(data.outputs.nan_to_num(0), data.outputs.isfinite())
        flat_x = x.flatten(0, 1)
        flat_y = ((data.outputs - shift) / scale).flatten(0, 1)

        def loss(parameters: Tensor, entry: Tensor) -> Tensor:
            return Sphere.of(parameters).loss(flat_x[entry], flat_y[entry])

        lengthscales = [vanilla.lengthscale_prior(dim=1)] * x.shape[-1]
        priors = Priors.of([*lengthscales, _FREE, _FREE, _FREE, vanilla.NOISE], x)
        parameters = priors.mode(lbfgsb.differentiate(loss), entries=len(flat_y))
        sphere = Sphere.of(parameters.unflatten(0, x.shape[:2]))
        return LinearModel(sphere, x=x, y=data.outputs, shift=shift, scale=scale)


@dataclass(frozen=True, eq=False)
class LinearModel(Model):
    """The posterior of the features' weights, given `y` [..., n] at `x` [..., n, d].

    The `sphere` is of (y − `shift`)/`scale`. `Model` says what the methods return.
    """

    sphere: Sphere
    x: Tensor
    y: Tensor
    shift: Tensor
    scale: Tensor

    @property
    def results(self) -> Tensor:
        return self.y

    @property
    def noise_std(self) -> Tensor:
        return (self.sphere.noise.sqrt() * self.scale)[..., 0]

    def moments(self, x: Tensor) -> Prediction:
        features = self.sphere.features(x)
        mean = self.sphere.mean + (features @ self._weights[0])[..., 0]
        return Prediction(self.shift + self.scale * mean, self._loadings(features).norm(dim=-1))

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        left = self._loadings(self.sphere.features(x))
        right = left if other is None else self._loadings(self.sphere.features(other))
        return left @ right.mT

    def condition(self, x: Tensor, y: Tensor) -> Self:
        x = torch.cat([self.x, x.expand(*y.shape, -1)], -2)
        return replace(self, x=x, y=torch.cat([self.y, y], -1))

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        mean, std = self.moments(self.x)
        remaining = 1 - (std / self.noise_std[..., None]).square()
        left_out = (self.y - (self.y - mean) / remaining, std / remaining.sqrt() + 0 * self.y)
        if rows is not None:
            return Prediction(*(values.take_along_dim(rows, -1) for values in left_out))
        return Prediction(*left_out)

    def _loadings(self, features: Tensor) -> Tensor:
        """How [..., m, f] the outputs at some points depend on f independent normal numbers."""
        return features @ self._weights[1]

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        """The weights' mean [..., f, 1], and a root [..., f, f] of scale² × their covariance."""
        features, residuals = self.sphere.regression(self.x, (self.y - self.shift) / self.scale)
        factor, _ = likelihood.factorise(add_diagonal(features.mT @ features, self.sphere.noise))
        identity = torch.diag_embed(torch.ones_like(factor[..., 0]))
        root = linalg.solve_triangular(factor.mT, identity, upper=True)
        mean = root @ (root.mT @ (features.mT @ residuals))
        return mean, root * self.noise_std[..., None, None]
