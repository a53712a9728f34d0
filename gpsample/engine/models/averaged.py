"""An equal mixture of models that differ in their hyperparameters. There are s members."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core.arrays import Prediction, Predictor
from gpsample.engine.models.model import Composed, Model, Paths, Wrapper
from gpsample_kernels import Stream, chunk_rows, map_rows


def mixed_moments(members: Prediction) -> Prediction:
    """Return the mean and std [..., m] of an equal mixture, from its `members`' [..., s, m]."""
    mean = members.mean.mean(-2)
    offsets = members.mean - mean[..., None, :]
    return Prediction(mean, (members.std.square() + offsets.square()).mean(-2).sqrt())


def mixed_covariance(covariances: Tensor, left_means: Tensor, right_means: Tensor) -> Tensor:
    """Return the covariance [..., m, k] of an equal mixture.

    The members have these `covariances` [..., s, m, k], and means [..., s, m] and [..., s, k].
    """
    left = left_means - left_means.mean(-2, keepdim=True)
    right = right_means - right_means.mean(-2, keepdim=True)
    return covariances.mean(-3) + left.mT @ right / left.shape[-2]


def in_one_row(members: Model) -> Model:
    """Return the `members` [b, s] as a model [b·s]."""
    entries = torch.arange(members.batch_shape.numel(), device=members.device)
    count = members.batch_shape[-1]
    return members[entries // count, entries % count]


def for_each_member(x: Tensor) -> Tensor:
    """Return the points `x` [..., m, d] as [..., 1, m, d]."""
    return x.unsqueeze(-3)


@dataclass(frozen=True, eq=False)
class Averaged(Wrapper):
    """The posterior of a fully Bayesian model. `Model` says what its methods return.

    Further results condition every member, and leave their weights equal.

    Attributes:
        inner: The model [...] at typical hyperparameters, which describes the samples.
        ensemble: The members [..., s].
    """

    inner: Model
    ensemble: Model

    @property
    def members(self) -> Model:
        return self.ensemble

    @property
    def results(self) -> Tensor:
        return self.inner.results

    @property
    def lengthscale(self) -> Tensor | None:
        return self.inner.lengthscale

    def __getitem__(self, index: Any) -> Self:
        return replace(self, inner=self.inner[index], ensemble=self.ensemble[index])

    # Predictions

    def moments(self, x: Tensor) -> Prediction:
        return mixed_moments(self.ensemble.moments(for_each_member(x)))

    def predict(self, x: Tensor) -> Prediction:
        def of_chunk(chunk: Tensor) -> Prediction:
            return mixed_moments(self.ensemble.predict(for_each_member(chunk)))

        return Prediction(*map_rows(of_chunk, x, self._points_at_once))

    def predict_mean(self, x: Tensor) -> Tensor:
        def of_chunk(chunk: Tensor) -> tuple[Tensor]:
            return (self.ensemble.predict_mean(for_each_member(chunk)).mean(-2),)

        return map_rows(of_chunk, x, self._points_at_once)[0]

    @property
    def predictor(self) -> Predictor:
        return Composed(mixed_moments, Composed(self.ensemble.predictor, for_each_member))

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        rows = None if rows is None else rows.unsqueeze(-2)
        return mixed_moments(self.ensemble.loo(strict=strict, rows=rows))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        count = self.ensemble.batch_shape[-1]
        left_out = [self.ensemble[member].loo_by_group(groups, rows) for member in range(count)]
        found = [prediction for prediction in left_out if prediction is not None]
        if not found:
            return None
        return mixed_moments(Prediction(*map(torch.stack, zip(*found, strict=True))))

    @property
    def _points_at_once(self) -> int:
        return chunk_rows(self.ensemble.batch_shape.numel(), self.device)

    # The joint distribution

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        left = for_each_member(x)
        right = left if other is None else for_each_member(other)
        return mixed_covariance(
            self.ensemble.covariance(left, right),
            left_means=self.ensemble.predict_mean(left),
            right_means=self.ensemble.predict_mean(right),
        )

    def paths(self, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
        """Return `count` drawn functions, which come from the members in a random order."""
        order = stream.fork("members").bits(self.ensemble.batch_shape[-1]).argsort(stable=True)
        chosen = order[:, :count]
        used = chosen.shape[-1]
        entries = torch.arange(len(chosen), device=self.device)[:, None].expand_as(chosen)
        members = self.ensemble[entries.flatten(), chosen.flatten()]
        each = -(-count // used)
        paths = members.paths(anchors.repeat_interleave(used, 0), stream.split(used), each)

        def values(x: Tensor) -> Tensor:
            by_member = paths(x.repeat_interleave(used, 0)).unflatten(1, (-1, used))
            return by_member.movedim(2, 1).flatten(0, 1)[:count]

        return values

    # Conditioning

    def condition(self, x: Tensor, y: Tensor) -> Self:
        ensemble = self.ensemble.condition(*self._to_each_member(x, y))
        return replace(self, inner=self.inner.condition(x, y), ensemble=ensemble)

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        points, values = self._to_each_member(x, y)
        stds = std.unsqueeze(-2).expand_as(values)
        ensemble = self.ensemble.condition_noisy(points, values, stds)
        return replace(self, inner=self.inner.condition_noisy(x, y, std), ensemble=ensemble)

    def _to_each_member(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`x` [..., m, d] and `y` [..., m], as [..., s, m, d] and [..., s, m]."""
        values = y.unsqueeze(-2).expand(*y.shape[:-1], self.ensemble.batch_shape[-1], -1)
        return for_each_member(x).expand(*values.shape, -1), values

    # The noise, as a root mean square over the members

    @property
    def noise_std(self) -> Tensor:
        return self.ensemble.noise_std.square().mean(-1).sqrt()

    def noise_at(self, x: Tensor) -> Tensor:
        return self.ensemble.noise_at(for_each_member(x)).square().mean(-2).sqrt()

    def noise_of_results(self) -> Tensor:
        return self.ensemble.noise_of_results().square().mean(-2).sqrt()
