"""The Gaussian process inside a Kriging model, which knows nothing of warps, units or devices."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import InputError, Prediction
from gpsample.engine.gp.data.repeats import Noise
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.models.model import Model
from gpsample_kernels import Stream, jittered_cholesky, threads_for, transformed
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.floors import LEAST_VARIANCE
from gpsample_kernels.repeatable import median

_FOLDS = 10  # of a cross-validation by groups


@dataclass(frozen=True, eq=False)
class Process(Model):
    """Universal Kriging of the latent outputs, at fixed hyperparameters.

    This is what `Exact` and `Windowed` share. `Model` says what its methods return.

    Attributes:
        family: The kernel.
        theta: [..., k], its parameters.
        nugget: [...], the fitted noise variance over σ².
        jitter: [...], what else had to be added to the diagonal for it to factorise.
        solution: What a subclass has worked out beforehand from the samples.
        variance: σ² [...] of the standardised outputs.
        robust: Whether the constant trend is a median, which conditioning leaves alone.
        widening: [...], the factor that calibrates every predicted std.
        noise_surface: A model of the logarithm of the noise variance over the fitted one.
    """

    family: Kernel
    theta: Tensor
    nugget: Tensor
    jitter: Tensor
    samples: Samples
    solution: Any
    variance: Tensor
    robust: bool
    widening: Tensor | None
    noise_surface: Model | None

    @classmethod
    def of(cls, fit: Any, **changes: Any) -> Self:
        """Return the process with the fields of the same names in `fit`, but for the `changes`."""
        return cls(**{name: getattr(fit, name) for name in _FIELDS} | changes)

    @abstractmethod
    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the leave-one-out errors [..., m] of these `designs`, and their variances.

        The errors are in standardised outputs. The variances include the noise, and are over σ².
        """

    @abstractmethod
    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        """Return the process of `samples`: the present ones, then `x` [..., m, d] with `noise`."""

    @abstractmethod
    def with_samples(self, samples: Samples) -> Self:
        """Return the process of other `samples` of the same shape, with these hyperparameters."""

    @property
    @abstractmethod
    def uninformative(self) -> Tensor:
        """[...], true where it predicts no better than its trend alone."""

    # The training data

    @property
    def system(self) -> KrigingSystem:
        """The samples as the likelihood sees them."""
        return self.samples.system

    @property
    def batch_shape(self) -> torch.Size:
        return self.samples.y.shape[:-1]

    @property
    def device(self) -> torch.device:
        return self.theta.device

    @property
    def tasks(self) -> int:
        return self.samples.trend.levels

    @property
    def has_side_data(self) -> bool:
        return self.samples.levels is not None or self.samples.derivatives is not None

    @property
    def replicated(self) -> bool:
        replicates = self.samples.rows
        if replicates is None:
            return False
        return replicates.noise.known is not None or bool(replicates.spare.any())

    @property
    def results(self) -> Tensor:
        return self.samples.results

    @property
    def target_results(self) -> Tensor:
        return self.results.where(self.samples.at_last_level, math.nan)

    # The signal and the noise

    @property
    def sigma(self) -> Tensor:
        """The process's std σ [...], in the latent outputs' units."""
        return self.variance.sqrt() * self.samples.scale[..., 0]

    @property
    def prior_std(self) -> Tensor:
        """σ [...] times the calibration factor `widening`."""
        return self.sigma if self.widening is None else self.sigma * self.widening

    @property
    def noise_std(self) -> Tensor:
        """τ = √nugget·σ [...]; or if the noise varies, its RMS over the last level's results."""
        fitted = self.nugget.sqrt() * self.sigma
        if self.samples.rows is None:
            return fitted
        variances = self.noise_of_results().square().where(self.samples.at_last_level, math.nan)
        rms = variances.nanmean(-1).sqrt()
        return rms.where(rms.isfinite(), fitted)

    def noise_at(self, x: Tensor) -> Tensor:
        shape = (*common_shape(x.shape[:-2], self.batch_shape), x.shape[-2])
        return self._noise_of_new(x, shape).variance(self._fitted_noise_variance).sqrt()

    def noise_of_results(self) -> Tensor:
        variance = self._fitted_noise_variance
        if self.samples.rows is not None:
            variance = self.samples.rows.noise.variance(variance)
        return (variance + 0 * self.results).sqrt()  # NaN where a result is masked

    @property
    def _fitted_noise_variance(self) -> Tensor:
        """nugget·σ², as [..., 1]."""
        return (self.nugget * self.sigma.square())[..., None]

    def _noise_of_new(self, x: Tensor, shape: tuple[int, ...]) -> Noise:
        """The noise of new results at `x`, in this `shape` [..., m].

        It is the fitted noise or, where that of every result is known, the median of those.
        """
        share = x.new_ones(shape) * self.family.noise_share(x, self.theta)
        if self.noise_surface is not None:
            share = share * self.noise_surface.predict_mean(x).exp()
        replicates = self.samples.rows
        if replicates is None or replicates.noise.known is None:
            return Noise(share, None)
        any_fitted = ((replicates.noise.share > 0) & replicates.y.isfinite()).any(-1, keepdim=True)
        usual = median(replicates.noise.known + 0 * replicates.y, keepdim=True)
        return Noise(share * any_fitted, (usual * ~any_fitted).expand_as(share))

    # The joint distribution, and conditioning

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        return self.covariance_with(x if other is None else other, exact=True)(x)

    def sample(self, x: Tensor, count: int, stream: Stream) -> Tensor:
        """Return `count` joint draws [count, ..., m] of the noise-free function at `x`."""
        mean = self.predict_mean(x)
        sigma = self.prior_std[..., None]
        relative = self.covariance(x) / sigma[..., None].square()
        factor, _ = jittered_cholesky(relative, self.family.size(self.samples.x, self.theta))
        return mean + sigma * (factor @ stream.normal(*mean.shape, count)).movedim(-1, 0)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        noise = self._noise_of_new(x, y.shape)
        return self.extended(x, noise, self.samples.extended(x, y, noise))

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        usual = self._noise_of_new(x, y.shape)
        is_given = std.isfinite()
        noise = Noise(
            share=usual.share * ~is_given,
            known=std.square().where(is_given, 0 if usual.known is None else usual.known),
        )
        return self.extended(x, noise, self.samples.with_known_noise().extended(x, y, noise))

    # Cross-validation

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        samples = self.samples
        system = self.system
        has_enough = samples.count[..., None] > system.terms.shape[-1]
        if strict and not has_enough.all():
            raise InputError("Leave-one-out needs more samples than the trend has terms.")
        designs, used = samples.designs_of(rows)
        error, noisy_variance = self.loo_errors(designs)

        n = samples.y.shape[-1]  # the designs come after any derivatives
        noise = system.noise_diagonal(self.nugget, self.variance)[..., -n:] + self.jitter[..., None]
        variance = noisy_variance - noise.expand_as(samples.y).gather(-1, designs)
        std = variance.clamp_min(LEAST_VARIANCE).sqrt() * self.prior_std[..., None]
        mean = samples.y.gather(-1, designs) - error * samples.scale
        is_known = has_enough & used
        return Prediction(mean.where(is_known, math.nan), std.where(is_known, math.nan))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        """Return the predictions [m] with up to ten folds of whole groups masked in turn."""
        if self.has_side_data:
            return None
        samples = self.samples
        designs, used = samples.designs_of(None)
        folds = groups % _FOLDS
        fold_of_design = torch.full_like(samples.y, -1)  # which stays for a masked one
        fold_of_design = fold_of_design.scatter(0, designs[used], folds[used].to(samples.y))

        mean_and_std = self.results.new_full((2, len(rows)), math.nan)
        for fold in folds[rows].unique().tolist():
            others = replace(samples, mask=(fold_of_design != fold) & (fold_of_design >= 0))
            is_held_out = folds[rows] == fold
            x = samples.x[designs[rows[is_held_out]]]
            mean_and_std[:, is_held_out] = torch.stack(self.with_samples(others).predict(x))
        return Prediction(*mean_and_std)

    def _in_chunks(
        self,
        function: Callable[[Tensor], tuple[Tensor, ...]],
        x: Tensor,
        per_point: int,
        at_least: int = 1,
    ) -> tuple[Tensor, ...]:
        """The results [..., m] of `function` at `x` [..., m, d], in chunks that bound the memory.

        Args:
            per_point: How many numbers the `function` holds for each point.
            at_least: The fewest points in a chunk, unless `per_point` is fewer still.
        """
        if transformed():
            return function(x)
        batch = self.batch_shape
        # Dimensions that the model lacks become more points, or each would copy its factor.
        extra = max(0, x.ndim - 2 - len(batch))
        leading_axes = list(range(extra))
        axes_in_x = list(range(-2 - extra, -2))
        axes_in_result = list(range(-1 - extra, -1))
        points = x.movedim(leading_axes, axes_in_x).flatten(-2 - extra, -2)

        entries = common_shape(points.shape[:-2], batch).numel()
        chunk_size = chunk_rows(entries * per_point, x.device, at_least=min(per_point, at_least))
        width = per_point + x.shape[-1]
        with threads_for(entries * width * min(width, points.shape[-2])):
            results = map_rows(function, points, chunk_size)

        sizes = (*x.shape[:extra], x.shape[-2])
        return tuple(
            result.unflatten(-1, sizes).movedim(axes_in_result, leading_axes) for result in results
        )


_FIELDS = [field.name for field in fields(Process)]
