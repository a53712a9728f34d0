"""Kriging with a moving window (Sasena 2002, 3.6.3): each point from its w nearest samples alone.

Every window estimates a trend of its own, and all share the kernel, σ and the noise. A prediction
is smooth while its window stays the same, and jumps a little where that changes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data.repeats import Noise
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.neighbourhoods import local_systems
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.models.subsets import CHECKED, rows_to_check
from gpsample_kernels import (
    cached_with_graph,
    chunk_rows,
    common_shape,
    gls,
    jittered_cholesky,
    map_rows,
    take_rows,
)
from gpsample_kernels.floors import LEAST_VARIANCE
from gpsample_kernels.neighbours import Neighbours

_SHARED_WINDOW = 1000  # samples, from which the correlations of a set of points are worked out
_FEWEST_IN_CHUNK = 2**13  # points whose neighbours are sought at once


class _SolvedWindows(NamedTuple):
    """The system, the trend and the solution of each window, with the batch shape [..., m]."""

    family: Kernel
    theta: Tensor
    system: KrigingSystem
    trend: Trend
    solution: gls.Solution

    def cross_and_terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the correlations [..., m, k, w] and trend terms of k points for each window."""
        cross = self.family(x, self.system.x, self.theta, exact=True)
        if self.system.mask is not None:
            cross = cross * self.system.mask[..., None, :]
        return cross, self.trend(x)


class _CovarianceFactors(NamedTuple):
    """The two `gls.covariance_factors` of m points, and the σ [..., m] that gives each its std."""

    explained: Tensor
    trend_error: Tensor
    sigma: Tensor


@dataclass(frozen=True, eq=False)
class WindowPredictor:
    """Kriges each point from its `neighbours`, in w³ operations however many samples there are."""

    family: Kernel
    theta: Tensor  # [..., p]
    nugget: Tensor  # [...]
    variance: Tensor  # σ² [...] of the standardised outputs
    system: KrigingSystem  # of all the samples
    degree: int  # of each window's trend
    neighbours: Neighbours
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    sigma: Tensor  # [..., 1]

    def __call__(self, x: Tensor) -> Prediction:
        """Return the mean and std [..., m] at `x` [..., m, d]."""
        mean, variance = self.krige_from(x, self.neighbours.of(x))
        std = variance.clamp_min(LEAST_VARIANCE).sqrt() * self.sigma
        return Prediction(torch.addcmul(self.shift, self.scale, mean), std)

    def krige_from(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised mean and the variance over σ² [..., m] at `x` [..., m, d].

        Each point is Kriged from the samples in its row of `rows` [..., m, w].
        """
        x = x.expand(*rows.shape[:-1], -1)

        def krige(chunk: Tensor) -> tuple[Tensor, Tensor]:
            index = chunk[:, 0]
            windows = self.solved(rows.index_select(-2, index))
            cross, terms = windows.cross_and_terms(x.index_select(-2, index)[..., None, :])
            mean = gls.mean(windows.solution, cross, terms)
            variance = gls.variance(windows.solution, cross, terms, prior=1)
            return mean[..., 0], variance[..., 0]

        indices = torch.arange(x.shape[-2], device=x.device)[:, None]
        chunk_size = chunk_rows(math.prod(rows.shape[:-2]) * rows.shape[-1] ** 2, x.device)
        mean, variance = map_rows(krige, indices, chunk_size)
        return mean, variance

    def solved(self, rows: Tensor) -> _SolvedWindows:
        """Return the m windows of the samples `rows` [..., m, w], factorised and solved."""
        local, trend = local_systems(self.system, rows, self.degree)
        theta = self.theta[..., None, :]
        correlations = self.family.matrix(local.x, theta)
        matrix = local.with_noise(correlations, self.nugget[..., None], self.variance[..., None])
        factor, _ = jittered_cholesky(matrix)
        solution = gls.solve(factor, local.terms, local.y)
        return _SolvedWindows(self.family, theta, system=local, trend=trend, solution=solution)


@dataclass(frozen=True, eq=False)
class Windowed(Process):
    """Kriging in which nothing is factorised until a point is asked for.

    Its `solution` is only the search for neighbours. `Model` and `Process` say what each method
    returns.
    """

    solution: Neighbours

    @cached_with_graph
    def predictor(self) -> WindowPredictor:
        return WindowPredictor(
            family=self.family,
            theta=self.theta,
            nugget=self.nugget,
            variance=self.variance,
            system=self.system,
            degree=self.samples.trend.degree,
            neighbours=self.solution,
            shift=self.samples.shift,
            scale=self.samples.scale,
            sigma=self.prior_std[..., None],
        )

    @property
    def window(self) -> int:
        return self.solution.count

    def moments(self, x: Tensor) -> Prediction:
        return self.predictor(x)

    def predict(self, x: Tensor) -> Prediction:
        mean, std = self._in_chunks(
            self.predictor, x, per_point=self.window**2, at_least=_FEWEST_IN_CHUNK
        )
        return Prediction(mean, std)

    def with_samples(self, samples: Samples) -> Self:
        lengthscale = self.theta[..., : samples.x.shape[-1]].exp()
        neighbours = Neighbours.among(samples.x, samples.mask, lengthscale, self.window)
        return replace(self, samples=samples, solution=neighbours)

    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        return replace(self, samples=samples, solution=self.solution.extended(x))

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        """Return the function x ↦ cov(x, `points`).

        Windows imply no joint distribution, so the correlations come from one window that the
        `points` share. The stds stay those of each point's window.
        """
        shared = self.predictor.solved(self._shared_rows(points))
        of_points = self._covariance_factors(shared, points)

        def covariance(x: Tensor) -> Tensor:
            of_x = of_points if x is points else self._covariance_factors(shared, x)
            prior = self.family(x, points, self.theta, exact=True)
            relative = prior - of_x.explained.mT @ of_points.explained
            relative = relative + of_x.trend_error.mT @ of_points.trend_error
            return relative * of_x.sigma[..., None] * of_points.sigma[..., None, :]

        return covariance

    def _shared_rows(self, points: Tensor) -> Tensor:
        """The samples [..., 1, s] of one window for all the `points` [..., m, d].

        A sample's rank is its best place in any point's window, and the lowest ranks are shared.
        """
        size = self.window
        batch = common_shape(self.batch_shape, points.shape[-2 - self.variance.ndim : -2])
        # Dimensions that the model lacks count as more points.
        nearest = self.solution.of(points).reshape(-1, *batch, points.shape[-2], size)
        nearest = nearest.movedim(0, -2).flatten(-3, -2)
        places = torch.arange(size, device=nearest.device).expand_as(nearest).flatten(-2)
        rank = places.new_full((*batch, self.samples.y.shape[-1]), size)
        rank.scatter_reduce_(-1, nearest.flatten(-2), places, "amin")

        in_any_window = int((rank < size).sum(-1).max())
        count = min(max(_SHARED_WINDOW, size), in_any_window)
        return rank.topk(count, largest=False).indices[..., None, :]

    def _covariance_factors(self, shared: _SolvedWindows, x: Tensor) -> _CovarianceFactors:
        """The factors of `x` [..., m, d] in the one `shared` window."""
        cross, terms = shared.cross_and_terms(x[..., None, :, :])
        factors = gls.covariance_factors(shared.solution, cross, terms)
        explained, trend_error = (factor[..., 0, :, :] for factor in factors)
        variance = 1 - explained.square().sum(-2) + trend_error.square().sum(-2)
        sigma = self.moments(x).std / variance.clamp_min(1e-14).sqrt()
        return _CovarianceFactors(explained, trend_error, sigma)

    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        system = self.system

        def krige_from_others(chunk: Tensor) -> tuple[Tensor, Tensor]:
            x = take_rows(system.x, chunk[..., 0])
            nearest = self.solution.of(x, self.window + 1)
            others = (nearest == chunk).byte().argsort(stable=True)[..., :-1]  # itself sorts last
            return self.predictor.krige_from(x, nearest.gather(-1, others))

        mean, variance = self._in_chunks(
            krige_from_others,
            designs[..., None],
            per_point=self.window**2,
            at_least=_FEWEST_IN_CHUNK,
        )
        noise = system.noise_diagonal(self.nugget, self.variance).expand_as(system.y)
        error = (system.y.gather(-1, designs) - mean) * system.used.gather(-1, designs)
        return error, variance.clamp_min(0) + noise.gather(-1, designs)

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the neighbours predict a sample no better than the overall mean."""
        designs = rows_to_check(self.system.used, CHECKED // 10)
        error, _ = self.loo_errors(designs)
        y = self.system.y.gather(-1, designs)
        return (error.square().sum(-1) >= y.square().sum(-1)) & ~self.samples.flat
