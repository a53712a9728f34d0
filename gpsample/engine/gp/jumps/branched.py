"""The model of an output that jumps: a smooth model of each branch, and the border between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from gpsample.core import Prediction
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.models.model import Model, WarmStart
from gpsample_kernels import Stream, chunk_rows, jittered_cholesky, map_rows, take_rows
from gpsample_kernels.distances import squared_distances

SURE = 1e3  # stds of the classifier, at a run and in an entry that has no jump
AT_RUN = 1e-14  # the squared distance in the classifier's cube, within which a point is a run's
_UNSEEN = 1e8  # the noise, in prior stds, with which a branch is told the other's result


class Border(NamedTuple):
    """Where the second branch lies, and which of the n results are on it.

    A fidelity is one more of its d inputs, so the border may differ by level. A point without that
    column is of the last level.
    """

    classifier: Classifier  # whose latent function is positive on the first branch
    found: Tensor  # [...], false for the entries that have no jump
    x: Tensor  # [..., n, d]
    second: Tensor  # [..., n]
    left_out: Tensor  # [..., n]: the latent function's mean over its std, without that result
    origin: Tensor  # [..., 1, d], the low corner of the box that is the classifier's unit cube
    width: Tensor  # [..., 1, d]

    def in_cube(self, x: Tensor) -> Tensor:
        """`x` [..., m, d] as the classifier takes it."""
        dim = x.shape[-1]
        scaled = (x - self.origin[..., :dim]) / self.width[..., :dim]
        return pad(scaled, (0, self.width.shape[-1] - dim), value=1)

    def with_level(self, x: Tensor) -> Tensor:
        """`x` [..., m, d] with the column of any fidelity."""
        last = self.width[..., x.shape[-1] :]
        return torch.cat([x, last.expand(*x.shape[:-1], -1)], -1)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The latent function's covariance [..., m, k] of `x` with `other`, or with itself."""
        other = None if other is None else self.in_cube(other)
        return self.classifier.covariance(self.in_cube(x), other)

    def moments(self, x: Tensor) -> Prediction:
        """The latent function's mean and std [..., m] at `x` [..., m, d]."""
        mean, std = self.classifier.moments(self.in_cube(x))
        return Prediction(mean.where(self.found[..., None], SURE * std), std)

    def score(self, x: Tensor) -> Tensor:
        """[..., m], whose normal distribution function is the chance of the first branch."""
        mean, std = self.moments(x)
        return mean / std


@dataclass(frozen=True, eq=False)
class Branched(Model):
    """At each point, a mixture of the `first` and the `second` branch by the `border`'s odds."""

    first: Model
    second: Model
    border: Border

    @property
    def branched(self) -> "Branched":
        return self

    @property
    def batch_shape(self) -> torch.Size:
        return self.first.batch_shape

    @property
    def results(self) -> Tensor:
        return self._by_result(self.first.results, self.second.results)

    @property
    def target_results(self) -> Tensor:
        return self._by_result(self.first.target_results, self.second.target_results)

    @property
    def tasks(self) -> int:
        return self.first.tasks

    @property
    def has_side_data(self) -> bool:
        return self.first.has_side_data

    @property
    def window(self) -> int | None:
        return self.first.window

    @property
    def noise_std(self) -> Tensor:
        return self._larger(self.first.noise_std, self.second.noise_std)

    @property
    def prior_std(self) -> Tensor | None:
        first, second = self.first.prior_std, self.second.prior_std
        return None if first is None or second is None else self._larger(first, second)

    @property
    def lengthscale(self) -> Tensor | None:
        return self.first.lengthscale

    @property
    def replicated(self) -> bool:
        return self.first.replicated

    @property
    def warm_start(self) -> WarmStart | None:
        return self.first.warm_start

    @property
    def sides(self) -> Tensor:
        """[..., n]: 1 for a result on the first branch, −1 on the second, and 0 if left out."""
        return (1 - 2 * self.border.second.to(self.border.x)) * self.results.isfinite()

    def score(self, x: Tensor) -> Tensor:
        """The border's `score` [..., m], but certain at a run, whose branch is known."""
        runs, sides = self.border.in_cube(self.border.x), self.sides[..., None]

        def known(chunk: Tensor) -> tuple[Tensor]:
            at_run = squared_distances(self.border.in_cube(chunk), runs) < AT_RUN
            return ((at_run.to(sides) @ sides)[..., 0],)

        (side,) = map_rows(known, x.detach(), chunk_rows(sides.numel(), x.device))
        return self.border.score(x) + SURE * side

    def moments(self, x: Tensor) -> Prediction:
        return mixed(self.score(x), self.first.moments(x), self.second.moments(x))

    def predict(self, x: Tensor) -> Prediction:
        return mixed(self.score(x), self.first.predict(x), self.second.predict(x))

    def predict_mean(self, x: Tensor) -> Tensor:
        means = self.first.predict_mean(x), self.second.predict_mean(x)
        return torch.lerp(*means, ndtr(-self.score(x)))

    def predict_median(self, x: Tensor) -> Tensor:
        """That of the likelier branch."""
        return self.first.predict_mean(x).where(self.score(x) >= 0, self.second.predict_mean(x))

    def interval(self, x: Tensor, z: float) -> tuple[Tensor, Tensor]:
        """The ends [..., m] that span ±`z` stds of each branch that `z` stds do not rule out."""
        score = self.score(x)
        ends = []
        for branch, possible in (self.first, score > -z), (self.second, score < z):
            mean, std = branch.predict(x)
            ends.append(torch.stack([z * std - mean, z * std + mean]).where(possible, -math.inf))
        below, high = torch.maximum(*ends)
        return -below, high

    def log_expectation(self, x: Tensor, log_of: Callable[[Prediction], Tensor]) -> Tensor:
        """ln E f(y) [..., m] at `x`, where `log_of` gives that for a normal y, such as a chance."""
        score = self.score(x)
        first = torch.special.log_ndtr(score) + log_of(self.first.predict(x))
        return first.logaddexp(torch.special.log_ndtr(-score) + log_of(self.second.predict(x)))

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Exact on the diagonal. Off it, which branch two points are on follows the arcsine law."""
        ours = self._loadings(x)
        theirs = ours if other is None else self._loadings(other)
        correlation = self.border.covariance(x, other) / _outer(ours[3], theirs[3])
        parts = (
            self.first.covariance(x, other),
            self.second.covariance(x, other),
            correlation.clamp(-1 + 1e-12, 1 - 1e-12).asin() * (2 / math.pi),
        )
        return sum(part * _outer(a, b) for part, a, b in zip(parts, ours, theirs, strict=False))  # type: ignore[return-value]

    def sample(self, x: Tensor, count: int, stream: Stream) -> Tensor:
        """`count` joint draws [count, ..., m], each of which has a border of its own."""
        mean = self.score(x) * self.border.moments(x).std
        covariance = self.border.covariance(x)
        factor, _ = jittered_cholesky(covariance, 1e6)
        latent = mean + (factor @ stream.fork("border").normal(*mean.shape, count)).movedim(-1, 0)
        first = self.first.sample(x, count, stream)  # type: ignore[attr-defined]
        second = self.second.sample(x, count, stream.fork("second"))  # type: ignore[attr-defined]
        return first.where((latent >= 0) | ~self.border.found[..., None], second)

    def noise_at(self, x: Tensor) -> Tensor:
        return self.first.noise_at(x).where(self.score(x) >= 0, self.second.noise_at(x))

    def noise_of_results(self) -> Tensor:
        return self._by_result(self.first.noise_of_results(), self.second.noise_of_results())

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Each result is left out of its branch and of the border."""
        x, second, score = self.border.x, self.border.second, self.border.left_out
        known = self.results.isfinite()
        if rows is not None:
            rows = rows.expand(*known.shape[:-1], -1)
            x = take_rows(x, rows)
            second, score, known = (field.gather(-1, rows) for field in (second, score, known))
        branches = []
        for branch, holds in (self.first, ~second), (self.second, second):
            pairs = zip(branch.loo(strict=False, rows=rows), branch.predict(x), strict=True)
            branches.append(Prediction(*(left.where(holds, seen) for left, seen in pairs)))
        return Prediction(*(field.where(known, math.nan) for field in mixed(score, *branches)))

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        """Each point is taken to fall on its likelier branch."""
        return self.condition(x, self.predict_median(x).where(self.border.found[..., None], mean))

    def condition(self, x: Tensor, y: Tensor) -> Self:
        return self.condition_noisy(x, y, torch.full_like(y, math.nan))

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        """Each result joins the branch under which it is likelier."""
        border, x = self.border, x.expand(*y.shape, -1)
        score = border.score(x)
        odds = []
        for branch, sign in (self.first, 1), (self.second, -1):
            mean, spread = branch.predict(x)
            spread = spread.hypot(branch.noise_at(x).where(std.isnan(), std))
            density = -spread.log() - 2 * (((y - mean) / spread).square() / 3).log1p()  # Student's
            odds.append(density + ndtr(sign * score).clamp_min(1e-6).log())
        is_second = (odds[1] > odds[0]) & border.found[..., None]

        def told(branch: Model, holds: Tensor) -> Model:
            unseen = _UNSEEN * (self.noise_std + y.detach().abs().amax() + 1e-100)[..., None]
            values = y.where(holds, branch.predict_mean(x))
            return branch.condition_noisy(x, values, std.where(holds, unseen))

        def joined(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat(
                [old.expand(*y.shape[:-1], *old.shape[border.found.ndim :]), new], y.ndim - 1
            )

        grown = Border(
            classifier=border.classifier.condition(border.in_cube(x), is_second),
            found=border.found.expand(y.shape[:-1]),
            x=joined(border.x, border.with_level(x)),
            second=joined(border.second, is_second),
            left_out=joined(border.left_out, score),
            origin=border.origin.expand(*y.shape[:-1], -1, -1),
            width=border.width.expand(*y.shape[:-1], -1, -1),
        )
        first, second = told(self.first, ~is_second), told(self.second, is_second)
        return replace(self, first=first, second=second, border=grown)

    def _by_result(self, first: Tensor, second: Tensor) -> Tensor:
        return second.where(self.border.second, first)

    def _larger(self, first: Tensor, second: Tensor) -> Tensor:
        return first.maximum(second).where(self.border.found, first)

    def _loadings(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The weights [..., m] of each branch and of the step in a std; and the border's std."""
        score, std = self.score(x), self.border.moments(x).std
        first, second = (ndtr(sign * score).clamp_min(1e-300).sqrt() for sign in (1, -1))
        step = self.second.predict_mean(x) - self.first.predict_mean(x)
        return first, second, first * second * step, std


def mixed(score: Tensor, first: Prediction, second: Prediction) -> Prediction:
    """The moments of a mixture in which the `first` has the chance Φ(`score`)."""
    chance, other = ndtr(score), ndtr(-score)
    step = second.mean - first.mean
    variance = chance * (first.std.square() + other * step.square()) + other * second.std.square()
    return Prediction(first.mean + other * step, variance.sqrt())


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] * right[..., None, :]
