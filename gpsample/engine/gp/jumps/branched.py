"""The model of an output that jumps: a smooth model of each branch, and the border between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr, ndtr

from gpsample.core import Prediction, map_tensors
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.models.model import Model, WarmStart
from gpsample_kernels import (
    Stream,
    cached_with_graph,
    chunk_rows,
    common_shape,
    jittered_cholesky,
    map_rows,
    take_rows,
    transformed,
)
from gpsample_kernels.distances import squared_distances

SURE = 1e3  # stds of the classifier, at a run and in an entry that has no jump
AT_RUN = 1e-14  # the squared distance in the classifier's cube, within which a point is a run's

# Both branches keep a row for every result, so that their shapes match. One is told the other's
# result with so much noise, as a multiple of the outputs' size, that it learns nothing from it.
_IGNORED_NOISE = 1e8
_LEAST_CHANCE = 1e-6  # of a branch at a new result, so that its value can overrule the border


class Border(NamedTuple):
    """Where the second branch lies, and which of the n results are on it.

    A fidelity is one more of its d inputs, so the border may differ by level. A point without that
    column is of the last level.

    Attributes:
        classifier: Its latent function is positive on the first branch.
        found: [...], false for the batch entries that have no jump.
        x: [..., n, d], the results' inputs.
        second: [..., n], true for the results on the second branch.
        left_out: [..., n], the latent function's mean over its std, without that result.
        origin, width: [..., 1, d], of the box that is the classifier's unit cube.
    """

    classifier: Classifier
    found: Tensor
    x: Tensor
    second: Tensor
    left_out: Tensor
    origin: Tensor
    width: Tensor

    def in_cube(self, x: Tensor) -> Tensor:
        """Return `x` [..., m, d] as the classifier takes it."""
        dim = x.shape[-1]
        scaled = (x - self.origin[..., :dim]) / self.width[..., :dim]
        return pad(scaled, (0, self.width.shape[-1] - dim), value=1)

    def moments(self, x: Tensor) -> Prediction:
        """Return the latent function's mean and std [..., m] at `x` [..., m, d]."""
        mean, std = self.classifier.moments(self.in_cube(x))
        return Prediction(mean.where(self.found[..., None], SURE * std), std)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the latent function's covariance [..., m, k] of `x` with `other`, or itself."""
        other = None if other is None else self.in_cube(other)
        return self.classifier.covariance(self.in_cube(x), other)

    def score(self, x: Tensor) -> Tensor:
        """Return z [..., m], where Φ(z) is the chance of the first branch."""
        mean, std = self.moments(x)
        return mean / std

    def extended(self, x: Tensor, second: Tensor, score: Tensor) -> "Border":
        """Return the border that also knows which [..., m] of `x` are on the `second` branch.

        `score` [..., m] is that of `x` before this was known.
        """
        batch = second.shape[:-1]

        def appended(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat([old.expand(*batch, *old.shape[self.found.ndim :]), new], len(batch))

        last_level = self.width[..., x.shape[-1] :]  # empty, unless `x` lacks a column of levels
        with_level = torch.cat([x, last_level.expand(*x.shape[:-1], -1)], -1)
        return Border(
            classifier=self.classifier.condition(self.in_cube(x), second),
            found=self.found.expand(batch),
            x=appended(self.x, with_level),
            second=appended(self.second, second),
            left_out=appended(self.left_out, score),
            origin=self.origin.expand(*batch, -1, -1),
            width=self.width.expand(*batch, -1, -1),
        )


class _Loadings(NamedTuple):
    """The weights [..., m] of the three sources of a mixture's std, and the border's own std."""

    first: Tensor
    second: Tensor
    step: Tensor  # that of not knowing which branch a point is on
    border_std: Tensor


@dataclass(frozen=True, eq=False)
class Branched(Model):
    """At each point, a mixture of the `first` and the `second` branch by the `border`'s odds.

    `Model` says what its methods return. Those that describe the fit go by the first branch.
    """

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
    def tasks(self) -> int:
        return self.first.tasks

    @property
    def has_side_data(self) -> bool:
        return self.first.has_side_data

    @property
    def window(self) -> int | None:
        return self.first.window

    @property
    def lengthscale(self) -> Tensor | None:
        return self.first.lengthscale

    @property
    def replicated(self) -> bool:
        return self.first.replicated

    @property
    def warm_start(self) -> WarmStart | None:
        return self.first.warm_start

    # The results and their noise

    @property
    def results(self) -> Tensor:
        return self._by_result(self.first.results, self.second.results)

    @property
    def target_results(self) -> Tensor:
        return self._by_result(self.first.target_results, self.second.target_results)

    @property
    def sides(self) -> Tensor:
        """[..., n]: 1 for a result on the first branch, −1 on the second, and 0 if left out."""
        return (1 - 2 * self.border.second.to(self.border.x)) * self.results.isfinite()

    @property
    def noise_std(self) -> Tensor:
        return self._larger(self.first.noise_std, self.second.noise_std)

    @property
    def prior_std(self) -> Tensor | None:
        first = self.first.prior_std
        second = self.second.prior_std
        return None if first is None or second is None else self._larger(first, second)

    def noise_at(self, x: Tensor) -> Tensor:
        return self.first.noise_at(x).where(self.score(x) >= 0, self.second.noise_at(x))

    def noise_of_results(self) -> Tensor:
        return self._by_result(self.first.noise_of_results(), self.second.noise_of_results())

    def _by_result(self, first: Tensor, second: Tensor) -> Tensor:
        """For each result, the value [..., n] that its branch has."""
        return second.where(self.border.second, first)

    def _larger(self, first: Tensor, second: Tensor) -> Tensor:
        """The larger of the branches' values [...], or the first's where there is no jump."""
        return first.maximum(second).where(self.border.found, first)

    # Predictions

    def score(self, x: Tensor) -> Tensor:
        """Return the border's `score` [..., m], but certain at a run, whose branch is known."""
        found = self.border.found
        if x.ndim > found.ndim + 2 or transformed() or self._with_jumps is None:
            return _score_of(self.border, self.sides, x)
        batch = common_shape(x.shape[:-2], found.shape)
        if batch != found.shape:
            return _score_of(self.border, self.sides, x)
        score = _score_of(*self._with_jumps, x.expand(*batch, -1, -1)[found])
        return x.new_full((*batch, x.shape[-2]), SURE).index_put((found,), score)

    @cached_with_graph
    def _with_jumps(self) -> tuple[Border, Tensor] | None:
        """The border and the `sides` of the entries that jump, if leaving out others saves time."""
        found = self.border.found
        if not found.is_cpu or found.all() or not found.any():
            return None
        return map_tensors(lambda field: field[found], self.border), self.sides[found]

    def moments(self, x: Tensor) -> Prediction:
        return mixed(self.score(x), self.first.moments(x), self.second.moments(x))

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> Prediction:
        first = self.first.moments_again(x, memo.setdefault("first", {}))
        second = self.second.moments_again(x, memo.setdefault("second", {}))
        return mixed(self.score(x), first, second)

    def predict(self, x: Tensor) -> Prediction:
        return mixed(self.score(x), self.first.predict(x), self.second.predict(x))

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.first.predict_mean(x).lerp(self.second.predict_mean(x), ndtr(-self.score(x)))

    def predict_median(self, x: Tensor) -> Tensor:
        """Return the mean [..., m] of the likelier branch."""
        return self.first.predict_mean(x).where(self.score(x) >= 0, self.second.predict_mean(x))

    def interval(self, x: Tensor, z: float) -> tuple[Tensor, Tensor]:
        """Return the ends [..., m] that span ±`z` stds of each branch that is possible at `x`.

        A branch is possible unless the border rules it out by `z` stds.
        """
        score = self.score(x)

        def ends(branch: Model, is_possible: Tensor) -> Tensor:
            """Minus the low end, and the high end, so that one maximum widens both."""
            mean, std = branch.predict(x)
            return torch.stack([z * std - mean, z * std + mean]).where(is_possible, -math.inf)

        minus_low, high = ends(self.first, score > -z).maximum(ends(self.second, score < z))
        return -minus_low, high

    def log_expectation(self, x: Tensor, log_of: Callable[[Prediction], Tensor]) -> Tensor:
        """Return ln E f(y) [..., m] at `x`, where `log_of` gives that for a normal y."""
        score = self.score(x)
        of_first = log_ndtr(score) + log_of(self.first.predict(x))
        of_second = log_ndtr(-score) + log_of(self.second.predict(x))
        return of_first.logaddexp(of_second)

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Return each result's prediction [..., n] when left out of its branch and the border."""
        x = self.border.x
        is_second = self.border.second
        score = self.border.left_out
        used = self.results.isfinite()
        if rows is not None:
            rows = rows.expand(*used.shape[:-1], -1)
            x = take_rows(x, rows)
            is_second = is_second.gather(-1, rows)
            score = score.gather(-1, rows)
            used = used.gather(-1, rows)

        def without_result(branch: Model, has_result: Tensor) -> Prediction:
            left_out = branch.loo(strict=False, rows=rows)
            mean, std = branch.predict(x)
            return Prediction(
                left_out.mean.where(has_result, mean), left_out.std.where(has_result, std)
            )

        first = without_result(self.first, ~is_second)
        second = without_result(self.second, is_second)
        mean, std = mixed(score, first, second)
        return Prediction(mean.where(used, math.nan), std.where(used, math.nan))

    # The joint distribution

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the covariance [..., m, k], which is exact on the diagonal.

        Off it, the correlation of which branch two points are on follows the arcsine law.
        """
        left = self._loadings(x)
        right = left if other is None else self._loadings(other)
        of_latent = self.border.covariance(x, other) / _outer(left.border_std, right.border_std)
        of_sides = of_latent.clamp(-1 + 1e-12, 1 - 1e-12).asin() * (2 / math.pi)
        return (
            self.first.covariance(x, other) * _outer(left.first, right.first)
            + self.second.covariance(x, other) * _outer(left.second, right.second)
            + of_sides * _outer(left.step, right.step)
        )

    def _loadings(self, x: Tensor) -> _Loadings:
        score = self.score(x)
        first = ndtr(score).clamp_min(1e-300).sqrt()
        second = ndtr(-score).clamp_min(1e-300).sqrt()
        step = self.second.predict_mean(x) - self.first.predict_mean(x)
        return _Loadings(first, second, first * second * step, self.border.moments(x).std)

    def sample(self, x: Tensor, count: int, stream: Stream) -> Tensor:
        """Return `count` joint draws [count, ..., m], each of which has a drawn border too."""
        mean = self.score(x) * self.border.moments(x).std
        factor, _ = jittered_cholesky(self.border.covariance(x), scale=1e6)
        latent = mean + (factor @ stream.fork("border").normal(*mean.shape, count)).movedim(-1, 0)
        first = self.first.sample(x, count, stream)  # type: ignore[attr-defined]
        second = self.second.sample(x, count, stream.fork("second"))  # type: ignore[attr-defined]
        return first.where((latent >= 0) | ~self.border.found[..., None], second)

    # Conditioning

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        """Return the model in which each of `x` has fallen on its likelier branch."""
        return self.condition(x, self.predict_median(x).where(self.border.found[..., None], mean))

    def condition(self, x: Tensor, y: Tensor) -> Self:
        return self.condition_noisy(x, y, torch.full_like(y, math.nan))

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        """Return the model in which each result has joined the branch that makes it likelier."""
        x = x.expand(*y.shape, -1)
        score = self.border.score(x)

        def log_joint(branch: Model, branch_score: Tensor) -> Tensor:
            """ln P(branch, y), up to a constant, with errors of Student's t in 3 degrees."""
            mean, spread = branch.predict(x)
            spread = spread.hypot(branch.noise_at(x).where(std.isnan(), std))
            log_density = -spread.log() - 2 * (((y - mean) / spread).square() / 3).log1p()
            return log_density + ndtr(branch_score).clamp_min(_LEAST_CHANCE).log()

        prefers_second = log_joint(self.second, -score) > log_joint(self.first, score)
        is_second = prefers_second & self.border.found[..., None]
        size = self.noise_std + y.detach().abs().amax() + 1e-100
        ignored_std = _IGNORED_NOISE * size[..., None]

        def conditioned(branch: Model, is_on_it: Tensor) -> Model:
            values = y.where(is_on_it, branch.predict_mean(x))
            return branch.condition_noisy(x, values, std.where(is_on_it, ignored_std))

        return replace(
            self,
            first=conditioned(self.first, ~is_second),
            second=conditioned(self.second, is_second),
            border=self.border.extended(x, is_second, score),
        )


def _score_of(border: Border, sides: Tensor, x: Tensor) -> Tensor:
    """`Branched.score`, for a `border` whose results are on these `sides` [..., n]."""
    runs = border.in_cube(border.x)
    sides = sides[..., None]

    def known_side(chunk: Tensor) -> tuple[Tensor]:
        at_run = squared_distances(border.in_cube(chunk), runs) < AT_RUN
        return ((at_run.to(sides) @ sides)[..., 0],)

    (side,) = map_rows(known_side, x.detach(), chunk_rows(sides.numel(), x.device))
    return border.score(x) + SURE * side


def mixed(score: Tensor, first: Prediction, second: Prediction) -> Prediction:
    """Return the mean and std of a mixture in which the `first` has the chance Φ(`score`)."""
    of_first = ndtr(score)
    of_second = ndtr(-score)
    step = second.mean - first.mean
    variance = of_first * (first.std.square() + of_second * step.square())
    variance = variance + of_second * second.std.square()
    return Prediction(first.mean + of_second * step, variance.sqrt())


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] * right[..., None, :]
