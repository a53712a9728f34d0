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
from gpsample_kernels import Stream, cached_with_graph, jittered_cholesky, lbfgsb, linalg, take_rows

MOST_DRAWS = 2**20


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
        return self.marginal.noise_std[..., None].maximum(1e-7 * self._prior_std)

    @property
    def pending(self) -> Tensor:
        """The points [b, p, d] that are running, or already in this batch."""
        return self.known[:, self.observed.known.shape[-2] :]

    @cached_with_graph
    def likely_minima(self) -> Tensor:
        """Points [b, c, d] where the minimum may lie: the best known ones, and random ones."""
        return torch.cat([self.leaders(8), self.draw_candidates()], -2)

    def inputs(self, x: Tensor) -> dict[str, Tensor]:
        """Each input [b, m] of the points `x` [b, m, d] by name, in your units, differentiably.

        A choice is its option if that is a number, and otherwise its index.
        """
        return dict(zip(self.space.names, self.space.from_unit(x).unbind(-1), strict=True))

    def leaders(self, count: int, optimism: float = 0) -> Tensor:
        """Up to `count` feasible known points [b, k, d], by their mean less so many stds."""
        bonus = optimism * self.predict(self.known).std if optimism else 0
        bound, rows = (self.ranking - bonus).sort(stable=True)
        return take_rows(self.known, rows.where(bound.isfinite(), rows[:, :1])[:, :count])

    def predict(self, x: Tensor) -> Prediction:
        """The mean and std [b, m] at `x` [b, m, d]."""
        mean, std = self.marginal.moments(x)
        return Prediction(self.sign * mean, std)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The covariance [b, m, k] between `x` and `other` [b, k, d], or itself."""
        return self.marginal.covariance(x, other)

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """x ↦ cov(x, `points`) [b, m, k], which is quicker while `points` stay the same."""
        return self.marginal.covariance_with(points)

    def normal(self, count: int, size: int) -> Tensor:
        """`count` quasi-random standard normal vectors [b, size, count]."""
        return self._once(self._normal, options.whole(count, "draws", most=MOST_DRAWS), size)

    def sample(self, x: Tensor, count: int) -> Tensor:
        """`count` joint draws [s, ..., b, m] of the noise-free loss at `x` [..., b, m, d]."""
        mean, factor = self._factorised(x)
        return mean + (factor @ self.normal(count, x.shape[-2])).movedim(-1, 0)

    def given_draws(
        self, points: Tensor, normal: Tensor
    ) -> tuple[Tensor, Callable[..., Prediction]]:
        """Joint draws [s, b, k] at `points` [b, k, d] from `normal` [b, k, s], and what they imply.

        That is a function of `x` [b, m, d], which gives the means [s, b, m] and the std [b, m].
        """
        (mean, factor), covariance = self._factorised(points), self.covariance_with(points)

        def implied(x: Tensor) -> Prediction:
            loadings = linalg.solve_triangular(factor, covariance(x).mT, upper=False)
            own, std = self.predict(x)
            left = (1 - loadings.square().sum(-2) / std.square()).clamp_min(1e-12)
            return Prediction(own + (normal.mT @ loadings).movedim(-2, 0), std * left.sqrt())

        return mean + (factor @ normal).movedim(-1, 0), implied

    def paths(self, count: int) -> Paths:
        """`count` whole functions, as one map from `x` [b, m, d] to [s, b, m]."""
        return self._once(self._paths, options.whole(count, "paths", most=4096))

    def minima(self, count: int) -> tuple[Tensor, Tensor]:
        """Where each of those `paths` is least [b, s, d], and its value there [b, s]."""
        return self._once(self._minima, count)

    def least_values(self, count: int) -> Tensor:
        """`count` draws [b, s] of the minimum, with the `likely_minima` taken to be independent.

        That is the law to which Wang and Jegelka (2017) fit a Gumbel. It costs far less than paths.
        """
        return self._once(self._least_values, options.whole(count, "draws", most=4096))

    @cached_with_graph
    def minimiser(self) -> Tensor:
        """Where the mean is least [b, 1, d]."""
        return self._lowest(lambda x: self.predict(x).mean[None])

    def downhill(self, loss: Callable[[Tensor], Tensor], start: Tensor, steps: int = 12) -> Tensor:
        """`start` [b, m, d] after some `steps` down a `loss` that maps such points to [b, m]."""
        rows = start.flatten(0, 1)

        def value(points: Tensor, entry: Tensor) -> Tensor:
            losses = loss(rows.index_copy(0, entry, points).view_as(start)) / self.scale
            return losses.flatten()[entry]

        cube, objective = (start.new_zeros(()), start.new_ones(())), lbfgsb.differentiate(value)
        return lbfgsb.minimize(objective, start, *cube, rounds=steps, reach=0.1).x

    @cached_with_graph
    def _prior_std(self) -> Tensor:
        return self.scale if (std := self.marginal.prior_std) is None else std[..., None]

    def _once(self, work: Callable[..., Any], *sizes: int) -> Any:
        if (key := (work.__name__, *sizes)) not in self._results:
            with torch.inference_mode(False), torch.enable_grad():  # as `kept` has it
                self._results[key] = work(*sizes)
        return self._results[key]

    def _normal(self, count: int, size: int) -> Tensor:
        uniform = Sobol(count).sample(size, self.stream.fork("normal"))
        return torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12)).mT

    def _factorised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, std), between = self.predict(x), self.covariance(x).tril(-1)
        covariance = torch.diag_embed(std.square()) + between + between.mT
        return mean, jittered_cholesky(covariance, 10 * self._prior_std[..., 0].square())[0]

    def _paths(self, count: int) -> Paths:
        paths = self.marginal.paths(self.likely_minima, self.stream.fork("paths"), count)
        return lambda x: self.sign * paths(x)

    def _minima(self, count: int) -> tuple[Tensor, Tensor]:
        x = self._lowest(paths := self.paths(count))
        return x, paths(x).diagonal(dim1=0, dim2=2)

    def _least_values(self, count: int) -> Tensor:
        mean, std = self.predict(self.likely_minima)
        normal = self.stream.fork("least").normal(count, mean.shape[-1])
        return torch.addcmul(mean[:, None], std[:, None], normal).amin(-1).minimum(self.best)

    def _lowest(self, functions: Paths) -> Tensor:
        """Where [b, s, d] each of s functions is least: the best candidate, moved downhill."""
        start = take_rows(self.likely_minima, functions(self.likely_minima).argmin(-1).T)
        if not self.free:
            return start
        return self.downhill(lambda x: functions(x).diagonal(dim1=0, dim2=2), start)

    @cached_with_graph
    def _results(self) -> dict[Any, Any]:
        return {}
