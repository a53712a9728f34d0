"""The Gaussian process inside a Kriging model, which knows nothing of warps, units or devices."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import InputError, Prediction
from gpsample.engine.gp.data import Noise, Samples, System
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.models.model import Model
from gpsample_kernels import (
    Stream,
    cached_with_graph,
    gls,
    jittered_cholesky,
    threads_for,
    transformed,
)
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.repeatable import median

_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Process(Model):
    """Universal Kriging of the latent outputs. `KrigingModel` documents the fields."""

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
        """The process with the fields of the same names in `fit`, but for these `changes`."""
        return cls(**{name: getattr(fit, name) for name in _FIELDS} | changes)

    @abstractmethod
    def loo_errors(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised errors [..., m] of these `designs`, and their noisy variance over σ²."""

    @abstractmethod
    def extended(self, x: Tensor, noise: Noise, samples: Samples) -> Self:
        """The process of `samples`, which end in the new `x` [..., m, d] with this `noise`."""

    @abstractmethod
    def on(self, samples: Samples) -> Self:
        """The process of other `samples` of the same shape, with these hyperparameters."""

    @property
    @abstractmethod
    def uninformative(self) -> Tensor:
        """[...], true where it predicts no better than its trend alone."""

    @cached_with_graph
    def system(self) -> System:
        """The samples as the likelihood sees them."""
        return self.samples.system()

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
        rows = self.samples.rows
        return rows is not None and (rows.noise.known is not None or bool(rows.spare.any()))

    @property
    def results(self) -> Tensor:
        return self.samples.results

    @property
    def target_results(self) -> Tensor:
        return self.results.where(self.samples.at_last_level, math.nan)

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
        squares = self.noise_of_results().square().where(self.samples.at_last_level, math.nan)
        return (usual := squares.nanmean(-1).sqrt()).where(usual.isfinite(), fitted)

    def noise_at(self, x: Tensor) -> Tensor:
        like = x.new_zeros(*common_shape(x.shape[:-2], self.batch_shape), x.shape[-2])
        return self._new_noise(x, like).variance(self._fitted_noise).sqrt()

    def noise_of_results(self) -> Tensor:
        rows, fitted = self.samples.rows, self._fitted_noise
        return ((fitted if rows is None else rows.noise.variance(fitted)) + 0 * self.results).sqrt()

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        return self.covariance_with(x if other is None else other, exact=True)(x)

    def sample(self, x: Tensor, count: int, stream: Stream) -> Tensor:
        """`count` joint draws [count, ..., m] of the noise-free function at `x`."""
        mean, sigma = self.predict_mean(x), self.prior_std[..., None]
        relative = self.covariance(x) / sigma[..., None].square()
        factor, _ = jittered_cholesky(relative, self.family.size(self.samples.x, self.theta))
        return mean + sigma * (factor @ stream.normal(*mean.shape, count)).movedim(-1, 0)

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        system, samples = self.system, self.samples
        enough = samples.count[..., None] > system.terms.shape[-1]
        if strict and not enough.all():
            raise InputError("Leave-one-out needs more samples than the trend has terms.")
        designs, used = samples.designs_of(rows)
        error, relative = self.loo_errors(designs)
        noise = system.diagonal(self.nugget, self.variance)[..., -samples.y.shape[-1] :]
        noise = (noise + self.jitter[..., None]).expand_as(samples.y).gather(-1, designs)
        std = (relative - noise).clamp_min(gls.LEAST_VARIANCE).sqrt() * self.prior_std[..., None]
        mean = samples.y.gather(-1, designs) - error * samples.scale
        return Prediction(*(field.where(enough & used, math.nan) for field in (mean, std)))

    def condition(self, x: Tensor, y: Tensor) -> Self:
        noise = self._new_noise(x, y)
        return self.extended(x, noise, self.samples.extended(x, y, noise))

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        usual, known = self._new_noise(x, y), std.isfinite()
        otherwise = 0 if usual.known is None else usual.known
        noise = Noise(usual.share * ~known, std.square().where(known, otherwise))
        return self.extended(x, noise, self.samples.with_known_noise().extended(x, y, noise))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        """Up to ten folds of whole groups are masked in turn, with the same hyperparameters."""
        if self.has_side_data:
            return None
        samples, folds = self.samples, groups % _FOLDS
        designs, used = samples.designs_of(None)
        own = torch.full_like(samples.y, -1).scatter(0, designs[used], folds[used].to(samples.y))
        found = self.results.new_full((2, len(rows)), math.nan)
        for fold in folds[rows].unique().tolist():
            others, held = replace(samples, mask=(own != fold) & (own >= 0)), folds[rows] == fold
            found[:, held] = torch.stack(self.on(others).predict(samples.x[designs[rows[held]]]))
        return Prediction(*found)

    def _in_chunks(
        self,
        function: Callable[[Tensor], tuple[Tensor, ...]],
        x: Tensor,
        numbers: int,
        at_least: int = 1,
    ) -> tuple[Tensor, ...]:
        """The results [..., m] of `function`, which needs so many `numbers` for each of `x`."""
        if transformed():
            return function(x)
        batch = self.samples.y.shape[:-1]
        # Dimensions that the model lacks become more rows, or each would get a copy of its factor.
        extra = max(0, x.ndim - 2 - len(batch))
        ahead, behind = list(range(extra)), list(range(-1 - extra, -1))
        folded = x.movedim(ahead, [axis - 1 for axis in behind]).flatten(-2 - extra, -2)
        entries = common_shape(folded.shape[:-2], batch).numel()
        rows = chunk_rows(entries * numbers, x.device, at_least=min(numbers, at_least))
        width = numbers + x.shape[-1]
        with threads_for(entries * width * min(width, folded.shape[-2])):
            results = map_rows(function, folded, rows)
        shape = (*x.shape[:extra], x.shape[-2])
        return tuple(result.unflatten(-1, shape).movedim(behind, ahead) for result in results)

    @property
    def _fitted_noise(self) -> Tensor:
        """The variance nugget·σ² [..., 1] of the noise that was fitted."""
        return (self.nugget * self.sigma.square())[..., None]

    def _new_noise(self, x: Tensor, like: Tensor) -> Noise:
        """The noise of new results at `x`, shaped `like` them: fitted, or the median known one."""
        surface, rows = self.noise_surface, self.samples.rows
        share = torch.ones_like(like) * self.family.noise_share(x, self.theta)
        share = share if surface is None else share * surface.predict_mean(x).exp()
        if rows is None or (known := rows.noise.known) is None:
            return Noise(share, None)
        fitted = ((rows.noise.share > 0) & rows.y.isfinite()).any(-1, keepdim=True)
        usual = median(known + 0 * rows.y, keepdim=True)
        return Noise(share * fitted, usual * ~fitted + 0 * like)


_FIELDS = [field.name for field in fields(Process)]
