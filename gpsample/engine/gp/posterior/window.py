"""Kriging with a moving window (Sasena 2002, 3.6.3): each point from its w nearest samples alone.

Every window estimates a trend of its own, and all share the kernel, σ and the noise. A prediction
is smooth while its window stays the same, and jumps a little where that changes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data import Noise, Samples, System, Trend
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.neighbourhoods import windows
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
from gpsample_kernels.neighbours import Neighbours

_JOINT = 1000  # samples from which the correlations of a set of points are worked out
_SOUGHT = 2**13  # points whose neighbours are sought at once


@dataclass(frozen=True, eq=False)
class WindowPredictor:
    """Kriges each point from its `neighbours`, in w³ operations however many samples there are."""

    family: Kernel
    theta: Tensor
    nugget: Tensor
    variance: Tensor
    system: System
    degree: int  # of each window's trend
    neighbours: Neighbours
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    sigma: Tensor  # [..., 1]

    def __call__(self, x: Tensor) -> Prediction:
        """The mean and std [..., m] at `x` [..., m, d]."""
        mean, relative = self.krige_from(x, self.neighbours.of(x))
        std = relative.clamp_min(gls.LEAST_VARIANCE).sqrt() * self.sigma
        return Prediction(torch.addcmul(self.shift, self.scale, mean), std)

    def krige_from(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised mean and the variance over σ² [..., m], from the samples `rows`."""
        x, theta = x.expand(*rows.shape[:-1], -1), self.theta[..., None, :]

        def krige(places: Tensor) -> tuple[Tensor, Tensor]:
            at, own = x.index_select(-2, places[:, 0]), rows.index_select(-2, places[:, 0])
            local, trend, solution = self.solved(own)
            cross = self.family(at[..., None, :], local.x, theta, exact=True)
            cross = cross if local.mask is None else cross * local.mask[..., None, :]
            terms = trend(at[..., None, :])
            mean = gls.mean(solution, cross, terms)
            relative = gls.variance(solution, cross, terms, 1)
            return mean[..., 0], relative[..., 0]

        size = chunk_rows(math.prod(rows.shape[:-2]) * rows.shape[-1] ** 2, x.device)
        mean, relative = map_rows(krige, torch.arange(x.shape[-2], device=x.device)[:, None], size)
        return mean, relative

    def solved(self, rows: Tensor) -> tuple[System, Trend, gls.Solution]:
        """The system, the trend and the solution of each window `rows` [..., m, w]."""
        local, trend = windows(self.system, rows, self.degree)
        matrix = self.family.matrix(local.x, self.theta[..., None, :])
        matrix = local.with_noise(matrix, self.nugget[..., None], self.variance[..., None])
        return local, trend, gls.solve(jittered_cholesky(matrix)[0], local.terms, local.y)


@dataclass(frozen=True, eq=False)
class Windowed(Process):
    """Kriging in which nothing is factorised until a point is asked for."""

    solution: Neighbours

    @cached_with_graph
    def predictor(self) -> WindowPredictor:
        samples, kernel = self.samples, (self.family, self.theta, self.nugget, self.variance)
        units = samples.shift, samples.scale, self.prior_std[..., None]
        return WindowPredictor(*kernel, self.system, samples.trend.degree, self.solution, *units)

    @property
    def window(self) -> int:
        return self.solution.count

    def moments(self, x: Tensor) -> Prediction:
        return self.predictor(x)

    def predict(self, x: Tensor) -> Prediction:
        return Prediction(*self._in_chunks(self.predictor, x, self.window**2, _SOUGHT))

    def on(self, samples: Samples) -> Self:
        lengthscale = self.theta[..., : samples.x.shape[-1]].exp()
        near = Neighbours.among(samples.x, samples.mask, lengthscale, self.window)
        return replace(self, samples=samples, solution=near)

    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        return replace(self, samples=samples, solution=self.solution.extended(x))

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        """Windows imply no joint law, so the correlations come from one window that `points` share.

        The stds stay those of each point's own window.
        """
        factors = self._shared_by(points)
        theirs = explained, trend, unit = factors(points)

        def covariance(x: Tensor) -> Tensor:
            own, own_trend, own_unit = theirs if x is points else factors(x)
            prior = self.family(x, points, self.theta, exact=True)
            relative = prior - own.mT @ explained + own_trend.mT @ trend
            return relative * own_unit[..., None] * unit[..., None, :]

        return covariance

    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        system = self.system

        def from_others(chunk: Tensor) -> tuple[Tensor, Tensor]:
            x = take_rows(system.x, chunk[..., 0])
            near = self.solution.of(x, self.solution.count + 1)
            others = (near == chunk).byte().argsort(stable=True)[..., :-1]
            return self.predictor.krige_from(x, near.gather(-1, others))

        numbers = self.solution.count**2
        mean, relative = self._in_chunks(from_others, designs[..., None], numbers, _SOUGHT)
        noise = system.diagonal(self.nugget, self.variance).expand_as(system.y).gather(-1, designs)
        error = (system.y.gather(-1, designs) - mean) * system.used.gather(-1, designs)
        return error, relative.clamp_min(0) + noise

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the neighbours predict a sample no better than the overall mean."""
        designs = rows_to_check(self.system.used, CHECKED // 10)
        error, y = self.loo_errors(designs)[0], self.system.y.gather(-1, designs)
        return (error.square().sum(-1) >= y.square().sum(-1)) & ~self.samples.flat

    def _shared_by(self, points: Tensor) -> Callable[[Tensor], tuple[Tensor, ...]]:
        """A map from x to the two `gls.covariance_factors`, and the unit that gives its std."""
        batch = common_shape(self.samples.y.shape[:-1], points.shape[-2 - self.variance.ndim : -2])
        # A sample's rank is its best place in any point's window. The lowest ranks are shared.
        near = self.solution.of(points).reshape(-1, *batch, points.shape[-2], self.solution.count)
        near = near.movedim(0, -2).flatten(-3, -2)
        places = torch.arange(near.shape[-1], device=near.device).expand_as(near).flatten(-2)
        rank = places.new_full((*batch, self.samples.y.shape[-1]), near.shape[-1])
        rank.scatter_reduce_(-1, near.flatten(-2), places, "amin")
        count = min(max(_JOINT, near.shape[-1]), int((rank < near.shape[-1]).sum(-1).max()))
        rows = rank.topk(count, largest=False).indices[..., None, :]
        local, trend, solution = self.predictor.solved(rows)

        def factors(x: Tensor) -> tuple[Tensor, ...]:
            cross = self.family(x[..., None, :, :], local.x, self.theta[..., None, :], exact=True)
            cross = cross if local.mask is None else cross * local.mask[..., None, :]
            both = gls.covariance_factors(solution, cross, trend(x[..., None, :, :]))
            explained, uncertain = (factor[..., 0, :, :] for factor in both)
            relative = 1 - explained.square().sum(-2) + uncertain.square().sum(-2)
            return explained, uncertain, self.moments(x).std / relative.clamp_min(1e-14).sqrt()

        return factors
