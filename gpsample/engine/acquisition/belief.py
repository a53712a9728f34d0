"""What a criterion can ask of the model of the loss, for b seeds at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Prediction, options
from gpsample.engine.data.cube import Cube
from gpsample.engine.data.designs import Sobol
from gpsample.engine.models.model import Model, Paths
from gpsample.engine.optimize.ascent import relative_lengths
from gpsample_kernels import Stream, cached_with_graph, jittered_cholesky, lbfgsb, linalg, take_rows
from gpsample_kernels.transfers import constant

MOST_DRAWS = 2**20
_MOST_PATHS = 4096  # and the most draws of the least value
_BEST_KNOWN = 8  # points, which are among the likely minima
_MEMORY = 12  # steps from which L-BFGS learns the curvature
_ROUNDING = 1e-7  # of a prediction, as a share of the prior's std


class Belief(ABC):
    """The posterior of the loss over the unit cube, conditioned on the pending points.

    Those are taken to give their predicted values (the Kriging believer). Lower is better, whatever
    the goal. All is differentiable in the points, and random numbers stay the same while one point
    is being chosen.

    Attributes:
        known: The samples, and then the pending points [b, l, d].
        loss: The mean [b, l] there, which is free of noise.
        feasible: [b, l], as observed or predicted.
        space: The inputs whose unit cube it is of.
        sign: The loss is this times the output of the `marginal`.
        step: How many points the strategy has proposed before this one.
        free: Whether every point of the cube is allowed.
        draw_candidates: Gives points [b, c, d] at which to look for the minimum.
    """

    known: Tensor
    loss: Tensor
    feasible: Tensor
    stream: Stream  # [b]
    space: Cube
    sign: int
    step: int
    free: bool
    draw_candidates: Callable[[], Tensor]

    @property
    @abstractmethod
    def marginal(self) -> Model:
        """The model [b] of the goal's output."""

    @property
    @abstractmethod
    def observed(self) -> "Belief":
        """The belief from the samples alone."""

    @cached_with_graph
    def found(self) -> Tensor:
        """[b], true once a feasible point is known."""
        return self.feasible.any(-1)

    @cached_with_graph
    def ranking(self) -> Tensor:
        """The loss [b, l] of the known points; infinite for the infeasible, unless all are."""
        return self.loss.where(self.feasible | ~self.found[..., None], math.inf)

    @cached_with_graph
    def best(self) -> Tensor:
        """The least loss [b, 1] of a feasible known point."""
        return self.ranking.amin(-1, keepdim=True)

    @cached_with_graph
    def scale(self) -> Tensor:
        """The std [b, 1] of the samples' losses, or 1 while they are all the same."""
        std = self.observed.loss.std(-1, correction=0, keepdim=True)
        return std.where(std > 0, 1)

    @cached_with_graph
    def noise_std(self) -> Tensor:
        """The noise [b, 1] in one result. It is never less than the model's rounding error."""
        return self.marginal.noise_std[..., None].maximum(_ROUNDING * self._prior_std)

    @property
    def pending(self) -> Tensor:
        """The points [b, p, d] that are running, or already in this batch."""
        return self.known[:, self.observed.known.shape[-2] :]

    @cached_with_graph
    def likely_minima(self) -> Tensor:
        """Points [b, c, d] where the minimum may lie: the best known ones, and random ones."""
        return torch.cat([self.best_known(_BEST_KNOWN), self.draw_candidates()], -2)

    def inputs(self, x: Tensor) -> dict[str, Tensor]:
        """Return each input [b, m] of `x` [b, m, d] by name, in your units, differentiably.

        A choice is its option if that is a number, and otherwise its index.
        """
        return dict(zip(self.space.names, self.space.from_unit(x).unbind(-1), strict=True))

    def best_known(self, count: int, optimism: float = 0) -> Tensor:
        """Return the best `count` feasible known points [b, k, d], or all if there are fewer.

        They are ranked by their mean less `optimism` stds. A seed with too few repeats its best.
        """
        bonus = optimism * self.predict(self.known).std if optimism else 0
        bound, rows = (self.ranking - bonus).sort(stable=True)
        return take_rows(self.known, rows.where(bound.isfinite(), rows[:, :1])[:, :count])

    def predict(self, x: Tensor) -> Prediction:
        """Return the mean and std [b, m] of the loss at `x` [b, m, d]."""
        mean, std = self.marginal.moments(x)
        return Prediction(mean if self.sign > 0 else -mean, std)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the covariance [b, m, k] of `x` [b, m, d] with `other` [b, k, d], or itself."""
        return self.marginal.covariance(x, other)

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """Return x ↦ cov(x, `points`) [b, m, k], which is quicker while `points` stay the same."""
        return self.marginal.covariance_with(points)

    def normal(self, count: int, size: int) -> Tensor:
        """Return `count` quasi-random standard normal vectors [b, size, count]."""
        return self._once(self._normal, options.whole(count, "draws", most=MOST_DRAWS), size)

    def sample(self, x: Tensor, count: int) -> Tensor:
        """Return `count` joint draws [s, ..., b, m] of the true loss at `x` [..., b, m, d]."""
        mean, factor = self._mean_and_factor(x)
        return mean + (factor @ self.normal(count, x.shape[-2])).movedim(-1, 0)

    def given_draws(
        self, points: Tensor, normal: Tensor
    ) -> tuple[Tensor, Callable[..., Prediction]]:
        """Return joint draws [s, b, k] at `points` [b, k, d], and the prediction given each.

        That is a function of `x` [b, m, d], which gives the means [s, b, m] and the std [b, m].

        Args:
            normal: The standard normal numbers [b, k, s] of which the draws are made.
        """
        mean_at_points, factor = self._mean_and_factor(points)
        covariance = self.covariance_with(points)
        identity = torch.diag_embed(torch.ones_like(mean_at_points))
        whitening = linalg.solve_triangular(factor, identity, upper=False)

        def predict_given(x: Tensor) -> Prediction:
            loadings = whitening @ covariance(x).mT
            mean, std = self.predict(x)
            variance = std.square()
            unexplained = variance - torch.linalg.vecdot(loadings, loadings, dim=-2)
            shift = (normal.mT @ loadings).movedim(-2, 0)
            return Prediction(mean + shift, unexplained.maximum(1e-12 * variance.detach()).sqrt())

        return mean_at_points + (factor @ normal).movedim(-1, 0), predict_given

    def paths(self, count: int) -> Paths:
        """Return `count` draws of the whole function, as one map from [b, m, d] to [s, b, m]."""
        return self._once(self._paths, options.whole(count, "paths", most=_MOST_PATHS))

    def minima(self, count: int) -> tuple[Tensor, Tensor]:
        """Return where each of `count` `paths` is least [b, s, d], and its value there [b, s]."""
        return self._once(self._minima, count)

    def least_values(self, count: int) -> Tensor:
        """Return `count` draws [b, s] of the minimum, taking the `likely_minima` as independent.

        That is the law to which Wang and Jegelka (2017) fit a Gumbel. It costs far less than paths.
        """
        return self._once(self._least_values, options.whole(count, "draws", most=_MOST_PATHS))

    @cached_with_graph
    def minimiser(self) -> Tensor:
        """The point [b, 1, d] where the mean is least."""
        return self._minimisers(lambda x: self.predict(x).mean[None])

    def downhill(self, loss: Callable[[Tensor], Tensor], start: Tensor, steps: int = 12) -> Tensor:
        """Return `start` [b, m, d] after some `steps` down a `loss` from such points to [b, m]."""
        return lbfgsb.minimize(
            lbfgsb.differentiate(lambda points, _: loss(points.view_as(start)) / self.scale),
            start,
            low=constant(0, start),
            high=constant(1, start),
            rounds=steps,
            reach=0.1,
            lengths=self._lengths,
            memory=min(steps, _MEMORY),
            sparse=False,
        ).x

    @cached_with_graph
    def _lengths(self) -> Tensor | None:
        """How far [b, 1, d] each input must move to matter, for an optimiser; None if unknown."""
        lengthscale = self.marginal.lengthscale
        return None if lengthscale is None else relative_lengths(lengthscale.detach()[..., None, :])

    @cached_with_graph
    def _prior_std(self) -> Tensor:
        """The model's std [b, 1] far from any sample, or else the `scale`."""
        std = self.marginal.prior_std
        return self.scale if std is None else std[..., None]

    @cached_with_graph
    def _results(self) -> dict[Any, Any]:
        return {}

    def _once(self, method: Callable[..., Any], *sizes: int) -> Any:
        """`method(*sizes)`, computed once and with a graph, as `cached_with_graph` does."""
        key = (method.__name__, *sizes)
        if key not in self._results:
            with torch.inference_mode(False), torch.enable_grad():
                self._results[key] = method(*sizes)
        return self._results[key]

    def _normal(self, count: int, size: int) -> Tensor:
        uniform = Sobol(count).sample(size, self.stream.fork("normal"))
        return torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12)).mT

    def _mean_and_factor(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., b, m] at `x`, and the Cholesky factor of the covariance there."""
        mean, covariance = self.marginal.joint(x)
        factor, _ = jittered_cholesky(covariance, 10 * self._prior_std[..., 0].square())
        return self.sign * mean, factor

    def _paths(self, count: int) -> Paths:
        paths = self.marginal.paths(self.likely_minima, self.stream.fork("paths"), count)
        return lambda x: self.sign * paths(x)

    def _minima(self, count: int) -> tuple[Tensor, Tensor]:
        paths = self.paths(count)
        x = self._minimisers(paths)
        return x, paths(x).diagonal(dim1=0, dim2=2)

    def _least_values(self, count: int) -> Tensor:
        mean, std = self.predict(self.likely_minima)
        normal = self.stream.fork("least").normal(count, mean.shape[-1])
        return torch.addcmul(mean[:, None], std[:, None], normal).amin(-1).minimum(self.best)

    def _minimisers(self, functions: Paths) -> Tensor:
        """Where [b, s, d] each of s functions is least: the best candidate, moved downhill."""
        start = take_rows(self.likely_minima, functions(self.likely_minima).argmin(-1).T)
        if not self.free:
            return start
        return self.downhill(lambda x: functions(x).diagonal(dim1=0, dim2=2), start)
