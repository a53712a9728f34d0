"""What the rest of the library asks of a fitted model, whatever its kind.

The letters are n results, m or k points, d inputs, and b entries of a flat batch.
"""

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
"""A map from k points [b, m, k, d] around each of m centres, to two tensors [b, m, k].

These are the points' means, and the covariance of each with its centre.
"""

_CHUNK_SIZE = 2048  # points that a model of unknown cost predicts at once

# Times the largest variance, the scale of the jitter. A posterior covariance has the rounding
# errors of the prior's, which may be that much larger.
_JITTER_SCALE = 1e4


class WarmStart(NamedTuple):
    """The hyperparameters from which a later fit starts.

    Attributes:
        optima: [..., v, p], the p parameters of each of the v variants of the kernel.
        choice: [...], the variant in use.
        warp_choice: [...], the index of the warp in use, if the fit could choose one.
        jumped: [..., n], true for the results that lay beyond a jump, if one was found.
        draws: [..., s, ·], where the chains of a fully Bayesian model were at its s draws.
        steps: [..., 1, ·], how far those chains move in a leap.
    """

    optima: Tensor
    choice: Tensor
    warp_choice: Tensor | None = None
    jumped: Tensor | None = None
    draws: Tensor | None = None
    steps: Tensor | None = None


class Model(ABC):
    """The posterior of a function, with leading batch dimensions `...`, at points [..., m, d].

    A kind of model is a frozen dataclass with the six abstract members. The others have defaults,
    which it overrides where it knows a quicker or a better way.

    Attributes:
        warp: The map from the outputs to the values that `latent` models; None for the identity.
    """

    warp: Warp | None = None

    # What every kind of model must write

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
        """Return the mean and std [..., m] at `x`, differentiably, with no checks and no chunks."""

    @abstractmethod
    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the covariance [..., m, k] of `x` with `other` [..., k, d], or with itself."""

    @abstractmethod
    def condition(self, x: Tensor, y: Tensor) -> Self:
        """Return the model that has also seen `y` [..., m] at `x`, with these hyperparameters."""

    @abstractmethod
    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Return the leave-one-out mean and std [..., n] of each result, or of the `rows` [..., m].

        They are NaN where they cannot be known. Too few samples are an error, if `strict`.
        """

    # The model and its data

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written `...` in every shape."""
        return self.results.shape[:-1]

    @property
    def device(self) -> torch.device:
        """The device on which it computes."""
        return self.results.device

    @property
    def window(self) -> int | None:
        """The number of samples that each prediction is made from; None if it is from all."""
        return None

    @property
    def tasks(self) -> int:
        """The number of tasks. A point is of the last, unless one more column says which."""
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
    def warm_start(self) -> WarmStart | None:
        """The hyperparameters that a later fit can start from; None if it has no use for any."""
        return None

    @property
    def lengthscale(self) -> Tensor | None:
        """The correlation length [..., d] in each input; None if the model has no such thing."""
        return None

    @property
    def prior_std(self) -> Tensor | None:
        """The std [...] of the latent function before any sample; None if there is no prior."""
        return None

    @property
    def largest_std(self) -> Tensor:
        """A std [...] that no prediction exceeds; infinite where no such bound is known."""
        return torch.full(self.batch_shape, math.inf, dtype=torch.float64, device=self.device)

    def __getitem__(self, index: Any) -> Self:
        """Return some entries of a batched model."""
        return map_tensors(lambda tensor: tensor[index], self)

    # The models within

    @property
    def in_cube(self) -> "Model":
        """This model without the checks of a user's query, for points on its own device."""
        return self

    @property
    def latent(self) -> "Model":
        """The model of the warped outputs, whose posterior is exactly normal."""
        return self

    @property
    def branched(self) -> Any:
        """The `Branched` model of the latent outputs, if some entry jumps; otherwise None."""
        return None

    @property
    def members(self) -> "Model | None":
        """The models [..., s] of which it is an equal mixture, if it is an ensemble."""
        return None

    # Predictions point by point

    def predict(self, x: Tensor) -> Prediction:
        """Return the mean and std [..., m] at any number of points, in chunks that bound memory."""
        return Prediction(*map_rows(self.moments, x, _CHUNK_SIZE))

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> Prediction:
        """Return the `moments` with no gradient, reusing what an earlier call left in `memo`.

        That call was for the same points, to a model from which this one came by `expecting`.
        """
        return self.moments(x)

    def predict_mean(self, x: Tensor) -> Tensor:
        """Return the mean alone [..., m], which costs exact Kriging n operations and not n²."""
        return self.predict(x).mean

    def predict_median(self, x: Tensor) -> Tensor:
        """Return the median [..., m], which is the mean unless there is a warp or a jump."""
        return self.predict_mean(x)

    def rough_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a quick mean [..., m] to screen candidates, and a bound [..., m] on its error."""
        mean = self.predict_mean(x)
        return mean, torch.zeros_like(mean)

    @property
    def predictor(self) -> Predictor:
        """A pure function from the points to the mean and std, for tracing and export."""
        return self.moments

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        """Return the mean and std [m] of one entry's results `rows`, each without its whole group.

        `groups` [n] numbers the groups from 0. A model that cannot leave them out returns None.
        """
        return None

    # The joint distribution

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean [..., m] at `x`, and a symmetric covariance [..., m, m] with its stds."""
        mean, std = self.moments(x)
        below_diagonal = self.covariance(x).tril(-1)
        return mean, torch.diag_embed(std.square()) + below_diagonal + below_diagonal.mT

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        """Return the function from x to its covariance [..., m, k] with `points` [..., k, d].

        It is for inner loops, which ask about the same `points` many times. `exact` keeps the
        digits of near-duplicates.
        """
        return lambda x: self.covariance(x, points)

    def covariance_around(self, x: Tensor) -> Around | None:
        """Return the `Around` map of the centres `x` [b, m, d], or None if it has no quick one."""
        return None

    def paths(self, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
        """Return `count` functions for each entry [b], drawn from the posterior.

        By default each is drawn jointly at the `anchors` [b, k, d], and Kriged between them.
        """
        covariance = self.covariance(anchors)
        covariance_with_anchors = self.covariance_with(anchors, exact=True)
        largest_variance = covariance.diagonal(0, -2, -1).amax(-1)
        factor, _ = jittered_cholesky(covariance, _JITTER_SCALE * largest_variance)
        normal = stream.normal(count, anchors.shape[-2]).mT
        weights = linalg.solve_triangular(factor.mT, normal, upper=True)

        def values(x: Tensor) -> Tensor:
            return self.predict_mean(x) + (covariance_with_anchors(x) @ weights).movedim(-1, 0)

        return values

    # Conditioning

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        """Return the model that has seen its own `mean` [..., m] at `x`: the Kriging believer."""
        return self.condition(x, mean)

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        """Return the model that has also seen `y` [..., m] at `x`, with noise of a known `std`."""
        raise InputError("Only a Kriging model can be conditioned on results with a known noise.")

    # The noise

    @property
    def replicated(self) -> bool:
        """Whether repeats, or known stds, set the noise apart from misfit."""
        return False

    def noise_at(self, x: Tensor) -> Tensor:
        """Return the std [..., m] of the noise in a new result at `x`."""
        return self.noise_std[..., None] * torch.ones_like(x[..., 0])

    def noise_of_results(self) -> Tensor:
        """Return the std [..., n] of the noise in each result; NaN for one that was left out."""
        return self.noise_std[..., None] + 0 * self.results

    # From the latent values to the outputs

    def unwarp(self, latent: Tensor) -> Tensor:
        """Return the outputs [..., m] that have these `latent` values."""
        return latent

    def unwarp_std(self, std: Tensor, at: Tensor | None = None) -> Tensor:
        """Return a small latent `std` [..., m] in the outputs' units.

        The warp's slope is taken `at` these latent values, or by default at the results' median.
        """
        return std

    def transform(self, name: str = "y") -> str:
        """Return what `latent` models, such as "ln y", for one batch entry's output `name`."""
        return name


class Wrapper(Model):
    """A model that changes the outputs of an `inner` one, and shares its samples and its prior."""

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
    """The pure function `outer`(`inner`(x)). Unlike a closure, it can be pickled."""

    outer: Callable[[Any], Prediction]
    inner: Callable[[Tensor], Any]

    def __call__(self, x: Tensor) -> Prediction:
        return self.outer(self.inner(x))
