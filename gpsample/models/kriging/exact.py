"""Kriging from all the samples at once, with one Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.models.kriging.kernels import Family
from gpsample.models.kriging.process import Process
from gpsample.models.kriging.repeats import Noise
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.system import System
from gpsample.models.surrogate import Prediction
from gpsample_kernels import gls, likelihood, screening
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.prediction import Predictor


def solve(
    family: Family, theta: Tensor, nugget: Tensor, variance: Tensor | None, system: System
) -> tuple[gls.Solution, Tensor]:
    """The solution of `system` at these hyperparameters, and the jitter [...] that it took."""
    matrix = system.with_noise(family(system.x, system.x, theta, exact=True), nugget, variance)
    factor, jitter = jittered_cholesky(matrix, family.size(system.x, theta))
    return gls.solve(factor, system.terms, system.y), jitter


@dataclass(frozen=True, eq=False)
class Exact(Process):
    """A fit takes n³ operations, a std n² and a mean n."""

    solution: gls.Solution

    def moments(self, x: Tensor) -> Prediction:
        if self._predictor is not None and x.ndim <= self.theta.ndim + 1:
            return Prediction(*self._predictor.moments(x))
        cross, terms = self.relate(x)
        prior = self.family.diagonal(x, self.theta)
        relative = gls.variance(self.solution, cross, terms, prior).clamp_min(gls.LEAST_VARIANCE)
        return Prediction(self._mean(cross, terms), relative.sqrt() * self.spread[..., None])

    def predict(self, x: Tensor) -> Prediction:
        n = self.samples.x.shape[-2]
        moments: Callable[[Tensor], tuple[Tensor, Tensor]] = self.moments
        if self._predictor and n > 256 and x.shape[-2] > 8 * n and not x.requires_grad:
            moments = self._predictor.for_many().moments
        return Prediction(*self.in_chunks(moments, x, self._rows, at_least=1024))

    def mean(self, x: Tensor) -> Tensor:
        def mean(chunk: Tensor) -> tuple[Tensor]:
            if self._predictor is None or chunk.requires_grad:
                return (self._mean(*self.relate(chunk)),)
            return (self._predictor.mean(chunk),)

        return self.in_chunks(mean, x, self._rows)[0]

    def rough_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., m] in float32, and a bound on its error. The kernel must be radial."""
        assert self._predictor is not None
        return screening.rough_mean(self._predictor, x)

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        explained, trend = own = self._factors(x)
        their_explained, their_trend = own if other is x else self._factors(other)
        prior = self.family(x, other, self.theta, exact=True)
        relative = prior - explained.mT @ their_explained + trend.mT @ their_trend
        return relative * self.spread[..., None, None].square()

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        (explained, trend), unit = self._factors(points), self.spread[..., None, None].square()

        def covariance(x: Tensor) -> Tensor:
            own, own_trend = self._factors(x)
            prior = self.family(x, points, self.theta)
            return (prior - own.mT @ explained + own_trend.mT @ trend) * unit

        return covariance

    def covariance_around(self, x: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """The means of k points [b, m, k, d] for each of `x`, and their covariances with it."""
        explained, trend = (factor[..., None] for factor in self._factors(x))

        def moments(points: Tensor) -> tuple[Tensor, Tensor]:
            related, sizes = self.relate(points.flatten(1, 2)), points.shape[1:3]
            own, own_trend = (f.unflatten(-1, sizes) for f in gls.spread(self.solution, *related))
            prior = self.family(x.movedim(1, 0)[:, :, None], points.movedim(1, 0), self.theta)
            relative = prior[:, :, 0].movedim(0, 1) - (own * explained).sum(1)
            relative = relative + (own_trend * trend).sum(1)
            mean = self._mean(*related).unflatten(-1, sizes)
            return mean, relative * self.spread[:, None, None].square()

        return moments

    def leave_one_out(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        error, relative = (field.gather(-1, designs) for field in self._left_out)
        return error, relative

    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> tuple[gls.Solution, Tensor]:
        """The solution for `samples`, which end in the new `x`; and the jitter [...] on those."""
        cross, _ = self.relate(x, exact=True)
        corner = add_diagonal(self.family(x, x, self.theta, exact=True), self.diagonal(noise))
        size = self.family.size(x, self.theta)
        factor, jitter = extend_cholesky(self.solution.factor, cross, corner, size)
        system = samples.system()
        return gls.solve(factor, system.terms, system.y), jitter

    def relate(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """The correlations of `x` with the samples, and its trend terms."""
        rows, mask = self.samples.tagged
        cross = self.family(x, rows, self.theta, exact)
        return cross if mask is None else cross * mask[..., None, :], self.samples.trend(x)

    @property
    def log_likelihood(self) -> Tensor:
        """That [...] of every standardised result, the repeats and derivatives too."""
        system, rows = self.system, self.samples.rows
        whole, count = system.with_scatter(self.solution, self.nugget), system.results
        if system.has_known_noise:
            value = likelihood.at_variance(whole, count, self.variance)
        else:
            value = likelihood.concentrated(whole, count)
        if rows is None:
            return value
        return value + rows.constant.sum(-1) - 0.5 * (count - system.count).xlogy(self.nugget)

    @property
    def uninformative(self) -> Tensor:
        """See `KrigingModel`."""
        system, factor = self.system, self.solution.factor
        identity = torch.diag_embed(torch.ones_like(factor[..., 0]))
        plateau = likelihood.concentrated(gls.solve(identity, system.terms, system.y), system.count)
        gain = likelihood.concentrated(self.solution, system.count) - plateau
        # With a sample or two to spare, or outputs that the trend explains, there is no question.
        unexplained = plateau < 15 * system.count
        return (gain <= 0.5) & unexplained & (system.count > system.terms.shape[-1] + 2)

    @property
    def is_radial(self) -> bool:
        """Whether it is ordinary Kriging with a smooth function of the distance."""
        return self._predictor is not None

    @cached_property
    def _predictor(self) -> Predictor | None:
        """The fast path. It takes a constant trend, and has no gradient in the model itself."""
        profile, samples = self.family.profile_for(self.theta), self.samples
        shared = self.theta.shape[:-1] != samples.y.shape[:-1]
        if profile is None or samples.trend.degree or shared or self.solution.weights.requires_grad:
            return None
        lengthscale = self.theta[..., None, : samples.x.shape[-1]].exp()
        units = samples.shift, samples.scale, self.spread[..., None]
        return Predictor.of(profile, samples.x, samples.mask, lengthscale, self.solution, units)

    @cached_property
    def _left_out(self) -> tuple[Tensor, Tensor]:
        return self.samples.leave_one_out(self.solution)

    @property
    def _rows(self) -> int:
        return self.solution.factor.shape[-1]

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return gls.spread(self.solution, *self.relate(x))

    def _mean(self, cross: Tensor, terms: Tensor) -> Tensor:
        standardised = gls.mean(self.solution, cross, terms)
        return torch.addcmul(self.samples.shift, self.samples.scale, standardised)
