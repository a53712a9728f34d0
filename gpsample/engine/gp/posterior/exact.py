"""Kriging from all the samples at once, with one Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data import Noise, Samples, System
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.paths import FEATURES, fourier_paths
from gpsample.engine.gp.posterior.predictor import ExactPredictor
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.models.model import Around, Paths
from gpsample_kernels import (
    Stream,
    adjoint,
    cached_with_graph,
    gls,
    likelihood,
    screening,
    tracked,
    transformed,
)
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.prediction import RadialPredictor

_FEW = 2**16  # multiplications, which need neither chunks nor a choice of threads


def solve(
    family: Kernel, theta: Tensor, nugget: Tensor, variance: Tensor | None, system: System
) -> tuple[gls.Solution, Tensor]:
    """The solution of `system` at these hyperparameters, and the jitter [...] that it took."""
    matrix, size = family(system.x, system.x, theta, exact=True), family.size(system.x, theta)
    if tracked(matrix, nugget, variance, *system) and not transformed():
        return adjoint.solve(*system.parts(matrix, nugget, variance), system.terms, system.y, size)
    factor, jitter = jittered_cholesky(system.with_noise(matrix, nugget, variance), size)
    return gls.solve(factor, system.terms, system.y), jitter


@dataclass(frozen=True, eq=False)
class Exact(Process):
    """Kriging from all n samples. A fit takes n³ operations, a std n² and a mean n."""

    solution: gls.Solution

    @cached_with_graph
    def predictor(self) -> ExactPredictor:
        samples, sigma = self.samples, self.prior_std[..., None]
        (rows, mask), units = samples.tagged, (samples.shift, samples.scale, sigma)
        fitted = self.family, self.theta, rows, mask, samples.trend, self.solution
        return ExactPredictor(*fitted, *units, samples.formula)

    @property
    def largest_std(self) -> Tensor:
        if self._radial is None or self.samples.noise is not None:
            return super().largest_std
        # Kriging does no worse than copying one sample.
        return self.prior_std * (2 + self.nugget + self.jitter).sqrt()

    def moments(self, x: Tensor) -> Prediction:
        if not transformed() and self._radial is not None and x.ndim <= self.theta.ndim + 1:
            return Prediction(*self._radial.moments(x))
        return self.predictor(x)

    def predict(self, x: Tensor) -> Prediction:
        n = self.samples.x.shape[-2]
        moments: Callable[[Tensor], tuple[Tensor, Tensor]] = self.moments
        if not tracked(x) and n > 256 and x.shape[-2] > 8 * n and self._radial:
            moments, x = self._radial.for_many().moments, x.detach()
        return Prediction(*self._in_chunks(moments, x, self.solution.factor.shape[-1], 1024))

    def predict_mean(self, x: Tensor) -> Tensor:
        few = x.ndim <= self.theta.ndim + 1 and x.numel() * self.solution.weights.numel() <= _FEW
        if few and not tracked(x) and self._radial is not None:
            return self._radial.mean(x)

        def mean(chunk: Tensor) -> tuple[Tensor]:
            if tracked(chunk) or self._radial is None:
                return (self.predictor.mean(chunk, *self.predictor.relate(chunk)),)
            return (self._radial.mean(chunk),)

        return self._in_chunks(mean, x, self.solution.factor.shape[-1])[0]

    def rough_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """With a radial kernel, the mean [..., m] in float32 and a bound on its rounding error."""
        return screening.rough_mean(self._radial, x) if self._radial else super().rough_mean(x)

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        factors, unit = self.predictor.factors, self.predictor.sigma[..., None].square()
        theirs = explained, trend = factors(points)

        def covariance(x: Tensor) -> Tensor:
            own, own_trend = theirs if x is points else factors(x)
            prior = self.family(x, points, self.theta, exact)
            return (prior - own.mT @ explained + own_trend.mT @ trend) * unit

        return covariance

    def covariance_around(self, x: Tensor) -> Around:
        predictor = self.predictor
        explained, trend = (factor[..., None] for factor in predictor.factors(x))

        def moments(points: Tensor) -> tuple[Tensor, Tensor]:
            related, sizes = predictor.relate(flat := points.flatten(1, 2)), points.shape[1:3]
            factors = gls.covariance_factors(self.solution, *related)
            own, own_trend = (factor.unflatten(-1, sizes) for factor in factors)
            prior = self.family(x.movedim(1, 0)[:, :, None], points.movedim(1, 0), self.theta)
            relative = prior[:, :, 0].movedim(0, 1) - (own * explained).sum(1)
            relative = relative + (own_trend * trend).sum(1)
            mean = predictor.mean(flat, *related).unflatten(-1, sizes)
            return mean, relative * predictor.sigma[..., None].square()

        return moments

    def paths(self, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
        """Where the kernel's spectrum is known, they are built from random Fourier features."""
        frequencies = self.family.frequencies(self.theta, FEATURES, anchors.shape[-1], stream)
        if frequencies is None:
            return super().paths(anchors, stream, count)
        noise = self.system.diagonal(self.nugget, self.variance)
        return fourier_paths(self.predictor, self.system, noise, frequencies, stream, count)

    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        error, relative = (field.gather(-1, designs) for field in self._left_out)
        return error, relative

    def on(self, samples: Samples) -> Self:
        found = solve(self.family, self.theta, self.nugget, self.variance, samples.system())
        return replace(self, samples=samples, solution=found[0], jitter=found[1])

    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        """The Cholesky factor grows by a block, in O(n²m). A median trend stays where it is."""
        cross, _ = self.predictor.relate(x, exact=True)
        diagonal = noise.variance(self.nugget[..., None], self.sigma[..., None].square())
        corner = self.family(x, x, self.theta, exact=True)
        corner = add_diagonal(corner, diagonal + self.jitter[..., None])
        size, system = self.family.size(x, self.theta), samples.system()
        factor, jitter = extend_cholesky(self.solution.factor, cross, corner, size)
        solution = gls.solve(factor, system.terms, system.y)
        solution = gls.with_level(solution, self.solution.coefficients) if self.robust else solution
        return replace(self, samples=samples, solution=solution, jitter=self.jitter + jitter)

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood [...] of the standardised results, repeats and derivatives."""
        system, rows = self.system, self.samples.rows
        whole, count = system.with_scatter(self.solution, self.nugget), system.results
        if system.has_variance:
            value = likelihood.at_variance(whole, count, self.variance)
        else:
            value = likelihood.concentrated(whole, count)
        if rows is None:
            return value
        return value + rows.constant.sum(-1) - 0.5 * (count - system.count).xlogy(self.nugget)

    @property
    def uninformative(self) -> Tensor:
        system, factor = self.system, self.solution.factor
        identity = torch.diag_embed(torch.ones_like(factor[..., 0]))
        plateau = likelihood.concentrated(gls.solve(identity, system.terms, system.y), system.count)
        gain = likelihood.concentrated(self.solution, system.count) - plateau
        # With a sample or two to spare, or outputs that the trend explains, there is no question.
        unexplained = plateau < 15 * system.count
        # Nor is there for a polynomial, which pays in likelihood for its very strong correlations.
        unexplained &= factor.diagonal(0, -2, -1).log().sum(-1) > -3 * system.count
        return (gain <= 0.5) & unexplained & (system.count > system.terms.shape[-1] + 2)

    @cached_with_graph
    def _radial(self) -> RadialPredictor | None:
        """The `predictor` in fewer operations, for a constant trend and a smooth radial kernel."""
        profile, samples = self.family.radial_function(self.theta), self.samples
        shared = self.theta.shape[:-1] != samples.y.shape[:-1]
        if profile is None or samples.trend.degree or shared or samples.formula is not None:
            return None
        if tracked(self.solution.weights, self.prior_std):
            return None
        lengthscale = self.theta[..., None, : samples.x.shape[-1]].exp()
        units = samples.shift, samples.scale, self.prior_std[..., None]
        rows = samples.x, samples.mask
        return RadialPredictor.of(
            profile, *rows, lengthscale, self.solution, samples.trend.basis, units
        )

    @cached_with_graph
    def _left_out(self) -> tuple[Tensor, Tensor]:
        return self.samples.leave_one_out(self.solution)
