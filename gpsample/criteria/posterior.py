"""What a criterion can ask of the model of the loss, for b seeds at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.paths import Paths, sample_paths
from gpsample.models.surrogate import Model, Prediction
from gpsample.question.designs import Sobol
from gpsample_kernels import lbfgsb
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.distances import take_rows
from gpsample_kernels.streams import Stream

MOST_DRAWS = 2**20


@dataclass(frozen=True, eq=False)
class Posterior:
    """The belief in the loss over the unit cube. Lower is better, whatever the goal.

    Everything is differentiable in the points, and random numbers stay the same while one point is
    being chosen.

    Attributes:
        known: The samples and the pending points [b, l, d].
        loss: The mean [b, l] there.
        feasible: [b, l], true for those that count as the best; all of them, while none does.
        step: How many points the strategy has proposed before this one.
        free: Whether every point of the cube is allowed.
        before: The belief before the pending points were given their predicted outputs, if any.
    """

    model: Model  # [b]
    known: Tensor
    loss: Tensor
    feasible: Tensor
    stream: Stream  # [b]
    draw_candidates: Callable[[], Tensor]
    sign: int = 1  # the loss is this times the model's output
    step: int = 0
    free: bool = True
    before: "Posterior | None" = None
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, model: KrigingModel, seed: int = 0) -> "Posterior":
        """That of a `model` of the unit cube, to try a criterion on. A study's own will do."""
        if not isinstance(model, KrigingModel) or len(model.batch_shape) > 1:
            raise InputError(f"A Posterior is of one Kriging model, or a list [b], not {model!r}.")
        model = replace(model.latent, space=None, home=None)
        model = model if model.batch_shape else model[None]
        known = model.samples.x.expand(*model.batch_shape, -1, -1)
        stream = Stream.from_seeds(torch.full(model.batch_shape, seed, device=known.device))
        loss, anywhere = model.predict_mean(known), partial(stream.uniform, 1024, known.shape[-1])
        return cls(model, known, loss, model.results.isfinite(), stream, anywhere)

    @cached_property
    def best(self) -> Tensor:
        """The least loss [b, 1] of a feasible known point."""
        return self.loss.where(self.feasible, math.inf).amin(-1, keepdim=True)

    @cached_property
    def scale(self) -> Tensor:
        """The std [b, 1] of the samples' losses, or 1 while they are all the same."""
        spread = self.observed.loss.std(-1, correction=0, keepdim=True)
        return spread.where(spread > 0, 1)

    @cached_property
    def noise_std(self) -> Tensor:
        """The noise [b, 1] in one result. It is never less than the model's rounding error."""
        return self.model.noise_std[..., None].maximum(1e-7 * self._prior_std)

    @property
    def observed(self) -> "Posterior":
        """The belief from the samples alone."""
        return self.before or self

    @property
    def pending(self) -> Tensor:
        """The points [b, p, d] that are running, or already in this batch."""
        return self.known[:, self.observed.known.shape[-2] :]

    @cached_property
    def candidates(self) -> Tensor:
        """Points [b, c, d] where the minimum may lie: the best known ones, and random ones."""
        return torch.cat([self.leaders(8), self.draw_candidates()], -2)

    def leaders(self, count: int, optimism: float = 0) -> Tensor:
        """Up to `count` feasible known points [b, k, d], by their mean less so many stds."""
        bound = self.loss - optimism * self.predict(self.known).std if optimism else self.loss
        bound, rows = bound.where(self.feasible, math.inf).sort(stable=True)
        return take_rows(self.known, rows.where(bound.isfinite(), rows[:, :1])[:, :count])

    def predict(self, x: Tensor) -> Prediction:
        """The mean and std [b, m] at `x` [b, m, d]."""
        mean, std = self.model.moments(x)
        return Prediction(self.sign * mean, std)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The covariance [b, m, k] between `x` and `other` [b, k, d], or itself."""
        return self.model.covariance(x, other)

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """The same as a function of `x` alone, which is quicker when `points` stay the same."""
        if isinstance(self.model, KrigingModel) and self.model.warp is None:
            return self.model.process.covariance_with(points)
        return lambda x: self.model.covariance(x, points)

    def condition(self, x: Tensor, y: Tensor) -> "Posterior":
        """The belief after the losses `y` [..., b, q] have been seen at `x` [..., b, q, d].

        Leading dimensions are alternatives, and lead in all that it then predicts.
        """
        model = self.model.condition(x, self.sign * y)
        known = torch.cat([part.expand(*model.batch_shape, -1, -1) for part in (self.known, x)], -2)
        feasible = torch.nn.functional.pad(self.feasible, (0, x.shape[-2]), value=True)
        loss = self.sign * model.moments(known).mean
        return replace(self, model=model, known=known, loss=loss, feasible=feasible, before=None)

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
            loadings = torch.linalg.solve_triangular(factor, covariance(x).mT, upper=False)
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
        """`count` draws [b, s] of the minimum, with the `candidates` taken to be independent.

        That is the law to which Wang and Jegelka (2017) fit a Gumbel. It costs far less than paths.
        """
        return self._once(self._least_values, options.whole(count, "draws", most=4096))

    @cached_property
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

    @cached_property
    def _prior_std(self) -> Tensor:
        return self.model.spread[..., None] if isinstance(self.model, KrigingModel) else self.scale

    def _once(self, work: Callable[..., Any], *sizes: int) -> Any:
        if (key := (work.__name__, *sizes)) not in self._kept:
            with torch.no_grad():
                self._kept[key] = work(*sizes)
        return self._kept[key]

    def _normal(self, count: int, size: int) -> Tensor:
        uniform = Sobol(count).sample(size, self.stream.fork("normal"))
        return torch.special.ndtri(uniform.clamp(1e-12, 1 - 1e-12)).mT

    def _factorised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, std), between = self.predict(x), self.covariance(x).tril(-1)
        covariance = torch.diag_embed(std.square()) + between + between.mT
        return mean, jittered_cholesky(covariance, 10 * self._prior_std[..., 0].square())[0]

    def _paths(self, count: int) -> Paths:
        paths = sample_paths(self.model, self.candidates, self.stream.fork("paths"), count)
        return lambda x: self.sign * paths(x)

    def _minima(self, count: int) -> tuple[Tensor, Tensor]:
        x = self._lowest(paths := self.paths(count))
        return x, paths(x).diagonal(dim1=0, dim2=2)

    def _least_values(self, count: int) -> Tensor:
        mean, std = self.predict(self.candidates)
        normal = self.stream.fork("least").normal(count, mean.shape[-1])
        return torch.addcmul(mean[:, None], std[:, None], normal).amin(-1).minimum(self.best)

    def _lowest(self, functions: Paths) -> Tensor:
        """Where [b, s, d] each of s functions is least: the best candidate, moved downhill."""
        start = take_rows(self.candidates, functions(self.candidates).argmin(-1).T)
        if not self.free:
            return start
        return self.downhill(lambda x: functions(x).diagonal(dim1=0, dim2=2), start)
