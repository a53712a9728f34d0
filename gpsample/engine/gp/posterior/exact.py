"""Kriging from all the samples at once, with one Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.data.repeats import Noise
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import KrigingSystem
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
    linalg,
    screening,
    threads_for,
    tracked,
    transformed,
)
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.compiled_prediction import CompiledPredictor
from gpsample_kernels.floors import LEAST_VARIANCE
from gpsample_kernels.prediction import RadialPredictor

_SMALL_JOB = 2**16  # multiplications, which need neither chunks nor a choice of threads
_FEWEST_IN_CHUNK = 1024  # points, or n if that is fewer, as each chunk reads the whole factor

# Up to so many points, a compiled loop solves for the stds sooner than LAPACK, however large n.
_FEW_POINTS = 64

# Beyond so many samples, and so many points for each, a predictor repays being set up `for_many`.
_MANY_SAMPLES = 256
_MANY_POINTS_PER_SAMPLE = 8

# The thresholds of `uninformative`, in log-likelihood.
_CHANCE_GAIN = 0.5  # what one free parameter gains by chance
_PERFECT_TREND = 15  # for each sample, where the trend leaves little but rounding errors
_POLYNOMIAL_LOG_PIVOT = -3  # the mean of ln Lᵢᵢ, below which the kernel acts as a polynomial


def solve(
    family: Kernel, theta: Tensor, nugget: Tensor, variance: Tensor | None, system: KrigingSystem
) -> tuple[gls.Solution, Tensor]:
    """Return the solution of `system` at these hyperparameters, and the jitter [...] it took."""
    correlations = family(system.x, system.x, theta, exact=True)
    size = family.size(system.x, theta)
    if tracked(correlations, nugget, variance, *system) and not transformed():
        matrix, noise = system.matrix_and_noise(correlations, nugget, variance)
        return adjoint.solve(matrix, noise, system.terms, system.y, scale=size)
    factor, jitter = jittered_cholesky(system.with_noise(correlations, nugget, variance), size)
    return gls.solve(factor, system.terms, system.y), jitter


@dataclass(frozen=True, eq=False)
class Exact(Process):
    """Kriging from all n samples. A fit takes n³ operations, a std n² and a mean n.

    `predictor` has the formulas. `Model` and `Process` say what each method returns.
    """

    solution: gls.Solution

    @cached_with_graph
    def predictor(self) -> ExactPredictor:
        rows, mask = self.samples.kernel_rows
        return ExactPredictor(
            family=self.family,
            theta=self.theta,
            rows=rows,
            mask=mask,
            trend=self.samples.trend,
            solution=self.solution,
            shift=self.samples.shift,
            scale=self.samples.scale,
            sigma=self.prior_std[..., None],
            formula=self.samples.formula,
        )

    @cached_with_graph
    def compiled(self) -> CompiledPredictor | None:
        """The `predictor` as compiled loops, for a constant trend and a built-in kernel on the CPU.

        It is None for any other model, and for one that is differentiated in its data.
        """
        samples = self.samples
        if samples.trend.degree > 0 or samples.formula is not None:
            return None
        predictor = self.predictor
        if tracked(self.solution.weights, predictor.sigma):
            return None
        kernel = self.family.compiled(samples.x.expand(*self.batch_shape, -1, -1), self.theta)
        if kernel is None:
            return None
        return CompiledPredictor.of(
            kernel=kernel,
            mask=samples.mask,
            solution=self.solution,
            term=samples.trend.basis,
            units=(samples.shift, samples.scale, predictor.sigma),
            plain=predictor,
        )

    def _compiled_for(self, x: Tensor, with_std: bool) -> CompiledPredictor | None:
        """The `compiled` predictor if it takes `x`, unless LAPACK's solve would be quicker."""
        compiled = None if transformed() else self.compiled
        if compiled is None or not compiled.kernel.takes(x):
            return None
        is_large = compiled.kernel.count > linalg.MOST_FOR_LOOP and x.shape[-2] > _FEW_POINTS
        return None if with_std and is_large else compiled

    @cached_with_graph
    def _radial(self) -> RadialPredictor | None:
        """The `predictor` in fewer operations, for a constant trend and a smooth radial kernel.

        It is None for any other model, and for one that is differentiated in its data.
        """
        samples = self.samples
        function = self.family.radial_function(self.theta)
        has_constant_mean = samples.trend.degree == 0 and samples.formula is None
        shares_theta = self.theta.shape[:-1] != self.batch_shape
        if function is None or not has_constant_mean or shares_theta:
            return None
        sigma = self.prior_std
        if tracked(self.solution.weights, sigma):
            return None
        return RadialPredictor.of(
            kernel=function,
            x=samples.x,
            mask=samples.mask,
            lengthscale=self.theta[..., None, : samples.x.shape[-1]].exp(),
            solution=self.solution,
            term=samples.trend.basis,
            units=(samples.shift, samples.scale, sigma[..., None]),
        )

    # Means and stds

    def moments(self, x: Tensor) -> Prediction:
        compiled = self._compiled_for(x, with_std=True)
        if compiled is not None:
            return Prediction(*compiled.moments(x))
        if not transformed() and self._radial is not None and x.ndim <= self.theta.ndim + 1:
            return Prediction(*self._radial.moments(x))
        return self.predictor(x)

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> Prediction:
        """Return the `moments`, in which each point that has been expected since is of rank one."""
        compiled = self._compiled_for(x, with_std=True)
        if compiled is None:
            return self.moments(x)
        return Prediction(*compiled.moments_again(x, memo))

    def predict(self, x: Tensor) -> Prediction:
        n = self.samples.x.shape[-2]
        moments: Callable[[Tensor], tuple[Tensor, Tensor]] = self.moments
        is_large = (
            self._compiled_for(x, with_std=True) is None
            and not tracked(x)
            and n > _MANY_SAMPLES
            and x.shape[-2] > _MANY_POINTS_PER_SAMPLE * n
        )
        if is_large and self._radial is not None:
            moments = self._radial.for_many().moments
            x = x.detach()
        size = self.solution.factor.shape[-1]
        return Prediction(*self._in_chunks(moments, x, per_point=size, at_least=_FEWEST_IN_CHUNK))

    def predict_mean(self, x: Tensor) -> Tensor:
        compiled = None if tracked(x) else self._compiled_for(x, with_std=False)
        multiplications = x.numel() * self.solution.weights.numel()
        if compiled is not None:
            if multiplications <= _SMALL_JOB:
                return compiled.mean(x)
            with threads_for(multiplications):
                return compiled.mean(x)
        is_small = x.ndim <= self.theta.ndim + 1 and multiplications <= _SMALL_JOB
        if is_small and not tracked(x) and self._radial is not None:
            return self._radial.mean(x)

        def mean(chunk: Tensor) -> tuple[Tensor]:
            if tracked(chunk) or self._radial is None:
                cross, terms = self.predictor.cross_and_terms(chunk)
                return (self.predictor.mean(chunk, cross, terms),)
            return (self._radial.mean(chunk),)

        return self._in_chunks(mean, x, per_point=self.solution.factor.shape[-1])[0]

    def rough_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean [..., m], in float32 for a radial kernel, and a bound on its rounding."""
        if self._radial is None:
            return super().rough_mean(x)
        return screening.rough_mean(self._radial, x)

    @property
    def largest_std(self) -> Tensor:
        if self._radial is None or self.samples.noise is not None:
            return super().largest_std
        # Kriging does no worse than copying one sample.
        return self.prior_std * (2 + self.nugget + self.jitter).sqrt()

    # The joint distribution

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        predictor = self.predictor
        extra = x.ndim - 2 - len(self.batch_shape)
        if extra > 1:
            return super().joint(x)
        # A dimension that the model lacks becomes more points, as it would copy the factor.
        points = x.movedim(0, -3).flatten(-3, -2) if extra == 1 else x
        cross, terms = predictor.cross_and_terms(points, exact=True)
        mean = predictor.mean(points, cross, terms)
        factors = torch.cat(gls.covariance_factors(self.solution, cross, terms), -2)
        if extra == 1:
            sizes = (len(x), x.shape[-2])
            mean = mean.unflatten(-1, sizes).movedim(-2, 0)
            factors = factors.unflatten(-1, sizes).movedim(-2, 0)
        signs = torch.ones_like(factors[..., :1].detach())
        signs[..., : cross.shape[-1], :] = -1  # for what the samples explain
        relative = self.family(x, x, self.theta, exact=True) + (signs * factors).mT @ factors
        shortfall = (LEAST_VARIANCE - relative.diagonal(dim1=-2, dim2=-1)).relu()
        return mean, add_diagonal(relative, shortfall) * predictor.sigma[..., None].square()

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        predictor = self.predictor
        of_x = predictor.covariance_factors(x)
        explained, trend_error = of_x
        other_explained, other_trend_error = (
            of_x if other is None else predictor.covariance_factors(other)
        )
        prior = self.family(x, x if other is None else other, self.theta, exact=True)
        relative = prior - explained.mT @ other_explained + trend_error.mT @ other_trend_error
        return relative * predictor.sigma[..., None].square()

    def covariance_with(self, points: Tensor, exact: bool = False) -> Callable[[Tensor], Tensor]:
        predictor = self.predictor
        variance = predictor.sigma[..., None].square()
        by_sample, by_term = self._covariance_weights(*predictor.covariance_factors(points))
        by_term = (by_term * variance).mT
        by_sample = (by_sample * -variance).mT
        rows = predictor.rows
        if exact or points.shape[-1] != rows.shape[-1]:
            with_points = self.family.with_samples(points, self.theta, exact)

            def of_kernel(x: Tensor) -> Tensor:
                return (by_sample @ predictor.correlations(x).mT).addcmul(
                    with_points(x).mT, variance
                )

        else:  # the points are further samples, which saves a call of the kernel in every round
            batch = by_sample.shape[:-2]
            both = torch.cat([rows.expand(*batch, -1, -1), points.expand(*batch, -1, -1)], -2)
            with_both = self.family.with_samples(both, self.theta)
            by_point = variance[..., 0].expand(*batch, points.shape[-2]).diag_embed()
            by_both = torch.cat([by_sample, by_point], -1)

            def of_kernel(x: Tensor) -> Tensor:
                return by_both @ with_both(x).mT

        if predictor.trend.basis is None:  # its one term is 1
            return lambda x: (of_kernel(x) + by_term).mT
        return lambda x: (of_kernel(x) + by_term @ predictor.trend(x).mT).mT

    def covariance_around(self, x: Tensor) -> Around:
        predictor = self.predictor
        by_sample, by_term = self._covariance_weights(*predictor.covariance_factors(x))
        variance = predictor.sigma[..., None].square()
        # With m as a batch dimension, each of `x` meets only the points around it.
        with_centres = self.family.with_samples(x.movedim(1, 0)[:, :, None], self.theta)

        def mean_and_covariance(points: Tensor) -> tuple[Tensor, Tensor]:
            """Both are [b, m, k], for k `points` [b, m, k, d] around each of `x` [b, m, d]."""
            sizes = points.shape[1:3]
            flat_points = points.flatten(1, 2)
            cross = predictor.correlations(flat_points)
            terms = predictor.trend(flat_points)
            mean = predictor.mean(flat_points, cross, terms).unflatten(-1, sizes)
            prior = with_centres(points.movedim(1, 0))[..., 0].movedim(0, 1)
            explained = (cross.mT.unflatten(-1, sizes) * by_sample[..., None]).sum(1)
            of_trend = (terms.mT.unflatten(-1, sizes) * by_term[..., None]).sum(1)
            return mean, (prior - explained + of_trend) * variance

        return mean_and_covariance

    def _covariance_weights(self, explained: Tensor, trend_error: Tensor) -> tuple[Tensor, Tensor]:
        """W [..., n, k] and C [..., t, k], for k points with these covariance factors.

        Any point's covariance with those is σ²(k − rᵀW + fᵀC), which takes n operations and not n².
        """
        solution = self.solution
        by_term = linalg.solve_triangular(solution.trend_factor.mT, trend_error, upper=True)
        white = explained + solution.white_terms @ by_term
        return linalg.solve_triangular(solution.factor.mT, white, upper=True), by_term

    def paths(self, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
        """Return `count` drawn functions, of Fourier features if the kernel's spectrum is known."""
        frequencies = self.family.frequencies(self.theta, FEATURES, anchors.shape[-1], stream)
        if frequencies is None:
            return super().paths(anchors, stream, count)
        return fourier_paths(
            self.predictor,
            self.system,
            noise=self.system.noise_diagonal(self.nugget, self.variance),
            frequencies=frequencies,
            stream=stream,
            count=count,
        )

    # Other samples, with the same hyperparameters

    def with_samples(self, samples: Samples) -> Self:
        solution, jitter = solve(
            self.family, self.theta, self.nugget, self.variance, samples.system
        )
        return replace(self, samples=samples, solution=solution, jitter=jitter)

    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        """Return the process whose Cholesky factor has grown by a block, in O(n²m)."""
        cross, _ = self.predictor.cross_and_terms(x, exact=True)
        diagonal = noise.variance(self.nugget[..., None], unit=self.sigma[..., None].square())
        corner = self.family(x, x, self.theta, exact=True)
        corner = add_diagonal(corner, diagonal + self.jitter[..., None])
        size = self.family.size(x, self.theta)
        factor, jitter = extend_cholesky(self.solution.factor, cross, corner, scale=size)

        system = samples.system
        solution = gls.solve(factor, system.terms, system.y)
        if self.robust:  # a median trend stays where it is
            solution = gls.with_level(solution, self.solution.coefficients)
        return replace(self, samples=samples, solution=solution, jitter=self.jitter + jitter)

    # How good the fit is

    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        error, variance = self._leave_one_out
        return error.gather(-1, designs), variance.gather(-1, designs)

    @cached_with_graph
    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self.samples.leave_one_out(self.solution)

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood [...] of the standardised results, repeats and derivatives."""
        system = self.system
        solution = system.with_scatter(self.solution, self.nugget)
        result_count = system.result_count
        if system.variance_is_parameter:
            value = likelihood.at_variance(solution, result_count, self.variance)
        else:
            value = likelihood.concentrated(solution, result_count)
        replicates = self.samples.rows
        if replicates is None:
            return value
        repeats = result_count - system.count
        return value + replicates.constant.sum(-1) - 0.5 * repeats.xlogy(self.nugget)

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the fit is no more likely than the trend with uncorrelated errors."""
        system = self.system
        factor = self.solution.factor
        identity = torch.diag_embed(torch.ones_like(factor[..., 0]))
        trend_alone = gls.solve(identity, system.terms, system.y)
        uncorrelated = likelihood.concentrated(trend_alone, system.count)
        gain = likelihood.concentrated(self.solution, system.count) - uncorrelated

        # With a sample or two to spare, or outputs that the trend explains, there is no question.
        has_samples_to_spare = system.count > system.terms.shape[-1] + 2
        is_unexplained = uncorrelated < _PERFECT_TREND * system.count
        # Nor is there for a polynomial, which pays in likelihood for its very strong correlations.
        half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        is_no_polynomial = half_log_det > _POLYNOMIAL_LOG_PIVOT * system.count
        return (gain <= _CHANCE_GAIN) & has_samples_to_spare & is_unexplained & is_no_polynomial
