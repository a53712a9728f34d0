"""Kriging with a moving window (Sasena 2002, 3.6.3): each point from its w nearest samples alone.

Every window estimates a trend of its own, and all share the kernel, σ and the noise. A prediction
is smooth while its window stays the same, and jumps a little where that changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpsample.models.kriging.process import Process
from gpsample.models.kriging.system import System, spread_rows
from gpsample.models.kriging.trends import Trend
from gpsample.models.surrogate import Prediction
from gpsample_kernels import gls
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.distances import take_rows
from gpsample_kernels.neighbours import Neighbours

CHECKED = 2000  # samples whose leave-one-out errors are enough to judge a model by
_JOINT = 1000  # samples from which the correlations of a set of points are worked out
_SOUGHT = 2**13  # points whose neighbours are sought at once


def window_notice(samples: int, size: int) -> str:
    """What to tell a user who gets a window without having asked for one."""
    return (
        f"An exact model of {samples:,} samples would be slow, so each prediction is made from a "
        f"moving window of the {size} nearest."
    )


def telling_rows(used: Tensor, most: int = CHECKED) -> Tensor:
    """All the rows [..., n] in order if they are few, or else the `most` of those `used`."""
    if used.shape[-1] > most:
        return spread_rows(used, most)
    return torch.arange(used.shape[-1], device=used.device).expand_as(used)


def windows(system: System, rows: Tensor, degree: int) -> tuple[System, Trend]:
    """The m systems [..., m] of the samples `rows` [..., m, w], and the trend of each."""
    local = system.blocks(rows)
    low, high = local.x.aminmax(dim=-2)
    trend = Trend.over(local.x, (high - low).where(high > low, 1), local.mask, degree)
    terms = trend(local.x) if local.mask is None else trend(local.x) * local.mask[..., None]
    return local._replace(terms=terms), trend


@dataclass(frozen=True, eq=False)
class Window(Process):
    """A point takes w³ operations, however many samples there are."""

    neighbours: Neighbours
    _joint: dict[str, tuple[Tensor, Callable[..., tuple[Tensor, ...]]]] = field(
        default_factory=dict, init=False
    )

    def moments(self, x: Tensor) -> Prediction:
        mean, relative = self._from(x, self.neighbours.of(x))
        std = relative.clamp_min(gls.LEAST_VARIANCE).sqrt() * self.spread[..., None]
        return Prediction(torch.addcmul(self.samples.shift, self.samples.scale, mean), std)

    def predict(self, x: Tensor) -> Prediction:
        return Prediction(*self.in_chunks(self.moments, x, self.neighbours.count**2, _SOUGHT))

    def mean(self, x: Tensor) -> Tensor:
        return self.predict(x).mean

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        return self.covariance_with(other)(x)

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """Windows imply no joint law, so the correlations come from one window that `points` share.

        The stds stay those of each point's own window.
        """
        kept, factors = self._joint.get("last", (points[..., :0], None))
        if factors is None or kept.shape != points.shape or not torch.equal(kept, points):
            self._joint["last"] = _, factors = points.detach().clone(), self._shared_by(points)
        theirs = explained, trend, unit = factors(points)

        def covariance(x: Tensor) -> Tensor:
            own, own_trend, own_unit = theirs if x is points else factors(x)
            prior = self.family(x, points, self.theta, exact=True)
            relative = prior - own.mT @ explained + own_trend.mT @ trend
            return relative * own_unit[..., None] * unit[..., None, :]

        return covariance

    def leave_one_out(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        system = self.system

        def from_others(chunk: Tensor) -> tuple[Tensor, Tensor]:
            x = take_rows(system.x, chunk[..., 0])
            near = self.neighbours.of(x, self.neighbours.count + 1)
            others = (near == chunk).byte().argsort(stable=True)[..., :-1]
            return self._from(x, near.gather(-1, others))

        numbers = self.neighbours.count**2
        mean, relative = self.in_chunks(from_others, designs[..., None], numbers, _SOUGHT)
        noise = system.diagonal(self.nugget, self.variance).expand_as(system.y).gather(-1, designs)
        error = (system.y.gather(-1, designs) - mean) * system.used.gather(-1, designs)
        return error, relative.clamp_min(0) + noise

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the neighbours predict a sample no better than the overall mean."""
        designs = telling_rows(self.system.used, CHECKED // 10)
        error, y = self.leave_one_out(designs)[0], self.system.y.gather(-1, designs)
        return (error.square().sum(-1) >= y.square().sum(-1)) & ~self.samples.flat

    def _from(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised mean and the variance over σ² [..., m], from the samples `rows`."""
        x, theta = x.expand(*rows.shape[:-1], -1), self.theta[..., None, :]

        def krige(places: Tensor) -> tuple[Tensor, Tensor]:
            at, own = (field.index_select(-2, places[:, 0]) for field in (x, rows))
            local, trend, solution = self._solved(own)
            cross = self.family(at[..., None, :], local.x, theta, exact=True)
            cross = cross if local.mask is None else cross * local.mask[..., None, :]
            terms = trend(at[..., None, :])
            mean = gls.mean(solution, cross, terms)
            relative = gls.variance(solution, cross, terms, 1)
            return mean[..., 0], relative[..., 0]

        size = chunk_rows(rows.shape[:-2].numel() * rows.shape[-1] ** 2, x.device)
        mean, relative = map_rows(krige, torch.arange(x.shape[-2], device=x.device)[:, None], size)
        return mean, relative

    def _solved(self, rows: Tensor) -> tuple[System, Trend, gls.Solution]:
        local, trend = windows(self.system, rows, self.samples.trend.degree)
        matrix = self.family.matrix(local.x, self.theta[..., None, :])
        matrix = local.with_noise(matrix, self.nugget[..., None], self.variance[..., None])
        return local, trend, gls.solve(jittered_cholesky(matrix)[0], local.terms, local.y)

    def _shared_by(self, points: Tensor) -> Callable[[Tensor], tuple[Tensor, ...]]:
        """A function from x to the two factors of `gls.spread`, and the unit that gives its std."""
        batch = common_shape(self.samples.y.shape[:-1], points.shape[-2 - self.variance.ndim : -2])
        # A sample's rank is its best place in any point's window. The lowest ranks are shared.
        near = self.neighbours.of(points).reshape(
            -1, *batch, points.shape[-2], self.neighbours.count
        )
        near = near.movedim(0, -2).flatten(-3, -2)
        places = torch.arange(near.shape[-1], device=near.device).expand_as(near).flatten(-2)
        rank = places.new_full((*batch, self.samples.y.shape[-1]), near.shape[-1])
        rank.scatter_reduce_(-1, near.flatten(-2), places, "amin")
        count = min(max(_JOINT, near.shape[-1]), int((rank < near.shape[-1]).sum(-1).max()))
        local, trend, solution = self._solved(rank.topk(count, largest=False).indices[..., None, :])

        def factors(x: Tensor) -> tuple[Tensor, ...]:
            cross = self.family(x[..., None, :, :], local.x, self.theta[..., None, :], exact=True)
            cross = cross if local.mask is None else cross * local.mask[..., None, :]
            spread = gls.spread(solution, cross, trend(x[..., None, :, :]))
            explained, uncertain = (factor[..., 0, :, :] for factor in spread)
            relative = 1 - explained.square().sum(-2) + uncertain.square().sum(-2)
            return explained, uncertain, self.moments(x).std / relative.clamp_min(1e-14).sqrt()

        return factors
