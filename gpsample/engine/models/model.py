"""What the rest of the library asks of a fitted model, whatever its kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gpsample.core import Delegate, InputError, map_tensors
from gpsample.core.arrays import Prediction, Predictor
from gpsample.engine.models.warps import Warp
from gpsample_kernels import Stream, jittered_cholesky, linalg, map_rows

Paths = Callable[[Tensor], Tensor]
"""s functions drawn from a posterior, as one differentiable map from [b, m, d] to [s, b, m]."""

Around = Callable[[Tensor], tuple[Tensor, Tensor]]


class WarmStart(NamedTuple):
    """The hyperparameters from which a later fit starts."""

    optima: Tensor  # [..., v, p]: the parameters of each variant of the kernel
    choice: Tensor  # [...]: the variant in use
    warp_choice: Tensor | None = None
    jumped: Tensor | None = None  # [..., n]: the results that lay beyond a jump


class Model(ABC):
    """The posterior of a function, with leading batch dimensions `...`, at points [..., m, d].

    A kind of model is a frozen dataclass with the six abstract members. The others have defaults,
    which it overrides where it knows a quicker or a better way.

    Attributes:
        warp: The map from the outputs to the values that `latent` models; None for the identity.
    """

    warp: Warp | None = None

    @property
    @abstractmethod
    def results(self) -> Tensor:
        """The outputs [..., n] that it was fitted to; NaN where one was left out."""

    @property
    @abstractmethod
    def noise_std(self) -> Tensor:
        """The std [...] of the noise in one result of the last task; its RMS, if it varies."""

    @abstractmethod
    def moments(self, x: Tensor) -> Prediction:
        """The mean and std [..., m] at `x`, differentiably, with no checks and no chunks."""

    @abstractmethod
    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The posterior covariance [..., m, k] between `x` and `other` [..., k, d], or itself."""

    @abstractmethod
    def condition(self, x: Tensor, y: Tensor) -> Self:
        """The model that has also seen `y` [..., m] at `x`, with the same hyperparameters."""

    @abstractmethod
    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """The leave-one-out mean and std [..., n] of each result, or of the `rows` [..., m].

        They are NaN where they cannot be known. Too few samples are an error, if `strict`.
        """

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written `...` in every shape."""
        return self.results.shape[:-1]

    @property
    def device(self) -> torch.device:
        """Where it computes."""
        return self.results.device

    @property
    def predictor(self) -> Predictor:
        """The mean and std as a pure function of the points, for tracing and export."""
        return self.moments

    @property
    def latent(self) -> "Model":
        """The model of the warped outputs, whose posterior is exactly normal."""
        return self

    @property
    def in_cube(self) -> "Model":
        """This model without the checks of a user's query, for points on its own device."""
        return self

    @property
    def branched(self) -> Any:
        """The `Branched` model of the latent outputs, if some entry jumps; otherwise None."""
        return None

    @property
    def window(self) -> int | None:
        """How many samples each prediction is made from; None if from all."""
        return None

    @property
    def tasks(self) -> int:
        """How many tasks it models. A point is of the last, unless one more column says which."""
        return 1

    @property
    def target_results(self) -> Tensor:
        """The `results` [..., n], with NaN for those of any task but the last."""
        return self.results

    @property
    def has_side_data(self) -> bool:
        """Whether gradients or other tasks inform it, so that it may do with few results."""
        return False

    @property
    def replicated(self) -> bool:
        """Whether repeats, or known stds, set the noise apart from misfit."""
        return False

    @property
    def warm_start(self) -> WarmStart | None:
        """What a later fit can start from, if anything."""
        return None

    @property
    def lengthscale(self) -> Tensor | None:
        """The correlation length [..., d] in each input, if the model has such a thing."""
        return None

    @property
    def prior_std(self) -> Tensor | None:
        """The std [...] of the latent function before any sample, if the model has a prior."""
        return None

    @property
    def largest_std(self) -> Tensor:
        """[...], a std that no prediction exceeds; infinite where no such bound is known."""
        return torch.full(self.batch_shape, math.inf, dtype=torch.float64, device=self.device)

    def predict(self, x: Tensor) -> Prediction:
        """The mean and std [..., m] at any number of points, in chunks that bound the memory."""
        return Prediction(*map_rows(self.moments, x, 2048))

    def predict_mean(self, x: Tensor) -> Tensor:
        """The mean alone [..., m], which costs exact Kriging n operations instead of n²."""
        return self.predict(x).mean

    def predict_median(self, x: Tensor) -> Tensor:
        """The median [..., m], which differs from the mean only under a warp or at a jump."""
        return self.predict_mean(x)

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        """`condition` on its own `mean` [..., m] at `x`, which needs no checks."""
        return self.condition(x, mean)

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        """The model that has also seen `y` [..., m] at `x`, with noise of this known `std`."""
        raise InputError("Only a Kriging model can be conditioned on results with a known noise.")

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        """The results `rows` [m] of one batch entry, each predicted without its whole group.

        `groups` [n] numbers them from 0. It is None for a model that cannot leave groups out.
        """
        return None

    def rough_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A quick mean [..., m] for screening candidates, and a bound [..., m] on its error."""
        return (mean := self.predict_mean(x)), torch.zeros_like(mean)

    def noise_at(self, x: Tensor) -> Tensor:
        """The std [..., m] of the noise in a new result at `x`."""
        return self.noise_std[..., None] * torch.ones_like(x[..., 0])

    def noise_of_results(self) -> Tensor:
        """The std [..., n] of the noise in each result that it was fitted to."""
        return self.noise_std[..., None] + 0 * self.results

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        """x ↦ cov(x, `points`), for inner loops. `exact` keeps the digits of near-duplicates."""
        return lambda x: self.covariance(x, points)

    def covariance_around(self, x: Tensor) -> Around | None:
        """A map from k points [b, m, k, d] for each of `x` to their means and cov(point, x).

        It is None for a model that has no quick way to those.
        """
        return None

    def paths(self, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
        """`count` functions for each entry [b], drawn jointly at `anchors` and Kriged between."""
        covariance, between = self.covariance(anchors), self.covariance_with(anchors, exact=True)
        factor, _ = jittered_cholesky(covariance, 1e4 * covariance.diagonal(0, -2, -1).amax(-1))
        normal = stream.normal(count, anchors.shape[-2]).mT
        weights = linalg.solve_triangular(factor.mT, normal, upper=True)
        return lambda x: self.predict_mean(x) + (between(x) @ weights).movedim(-1, 0)

    def unwarp(self, latent: Tensor) -> Tensor:
        """The outputs [..., m] that have these `latent` values."""
        return latent

    def unwarp_std(self, std: Tensor, at: Tensor | None = None) -> Tensor:
        """A small latent `std` in the outputs' units, `at` latent values or the results' median."""
        return std

    def transform(self, name: str = "y") -> str:
        """What `latent` models, such as "ln y", for the output `name` of one batch entry."""
        return name

    def __getitem__(self, index: Any) -> Self:
        """Some entries of a batched model."""
        return map_tensors(lambda field: field[index], self)


class Wrapper(Model):
    """A model that changes the inputs or the outputs of an `inner` one."""

    inner: Model

    _inner = Delegate("inner")
    batch_shape = _inner.value(Model.batch_shape)
    device = _inner.value(Model.device)
    branched = _inner.value(Model.branched)
    window = _inner.value(Model.window)
    tasks = _inner.value(Model.tasks)
    has_side_data = _inner.value(Model.has_side_data)
    replicated = _inner.value(Model.replicated)
    warm_start = _inner.value(Model.warm_start)
    prior_std = _inner.value(Model.prior_std)


@dataclass(frozen=True, eq=False)
class Composed:
    """The pure function `outer`(`inner`(x))."""

    outer: Callable[[Any], Prediction]
    inner: Callable[[Tensor], Any]

    def __call__(self, x: Tensor) -> Prediction:
        return self.outer(self.inner(x))
