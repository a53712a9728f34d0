"""A Gaussian process of many values that share one kernel, and so one factorisation.

It is of the change from one sample, the centre, which keeps its digits however close the samples
come. The letters are b seeds, n samples, m neighbours of the centre, c points, N values and r
components of those.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.goals.calibration.change_kernels import ChangeKernel, fit_hyperparameters
from gpsample.goals.calibration.component_noise import ComponentNoise
from gpsample_kernels import gls, linalg, take_rows
from gpsample_kernels.cholesky import nugget_cholesky
from gpsample_kernels.repeatable import median

_MOST_NEIGHBOURS = 120  # or three for each input, if that is more
_CLIP = 4.0  # times the usual change so far off: a run that blew up gives only its direction
_MOST_NOISE = 10.0  # times the third least squared norm of a sample, which includes its noise
_LEAST_VARIANCE = 1e-200


class Linearisation(NamedTuple):
    """A `SharedProcess`'s moments at some points, and their slopes."""

    mean: Tensor  # [b, c, r]
    variance: Tensor  # s² [b, c]
    mean_slopes: Tensor  # [b, c, d, r]
    variance_slopes: Tensor  # [b, c, d]


@dataclass(frozen=True, eq=False)
class SharedProcess:
    """The values are `level` + a process, in coordinates along the orthonormal `vectors`.

    Without noise, the error of component j has the variance s²·`variances`_j, where s² is the
    kernel's own posterior variance (the separable model of Conti and O'Hagan 2010).
    """

    kernel: ChangeKernel
    centre: Tensor  # [b, 1, d]
    scale: Tensor  # [b, 1, d]: the inverse lengthscales
    steps: Tensor  # [b, m, d], in lengthscales
    used: Tensor  # [b, 1, m]
    noise: Tensor  # [b, 1, 1]: its variance, in the kernel's units
    kriging: gls.SimpleKriging  # of the changes [b, m, r]
    level: Tensor  # [b, 1, r]
    variances: Tensor  # [b, 1, r]
    vectors: Tensor  # [b, r, N]
    component_noise: ComponentNoise

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, row: Tensor, kernel: ChangeKernel) -> "SharedProcess":
        """Return the process of `y` [b, n, N] at `x` [b, n, d], around the sample `row` [b, 1].

        A sample that holds a NaN has no result.
        """
        near = _Neighbours.around(x, y, row)
        # The values span at most m + 1 directions, however many they are.
        basis, reduced = torch.linalg.qr(torch.cat([near.level, near.change], 1).mT)
        level = reduced.mT[:, :1]
        change = reduced.mT[:, 1:]

        scale, noise = fit_hyperparameters(kernel, near.steps, change, near.used, _most_noise(y))
        steps = near.steps * scale
        factor = kernel.factorise(steps, near.used, noise)
        count = near.used.sum(-1).clamp_min(1)[:, None, None]
        total_variance = gls.SimpleKriging.fit(factor, change).misfit[:, None, None] / count
        total_noise = noise * total_variance

        # No singular value of mere noise goes beyond this (Marchenko and Pastur 1967).
        noise_edge = total_noise.sqrt() * (1 + (count / y.shape[-1]).sqrt())
        centre_shift, change = _denoised(change, near.used, noise_edge)
        kriging, axes, singular = _principal_components(gls.SimpleKriging.fit(factor, change))
        component_noise = ComponentNoise.of(
            kriging, used=near.used, noise=noise, value_noise=total_noise / y.shape[-1]
        )
        kriging, offset = component_noise.corrected(kriging)
        return cls(
            kernel=kernel,
            centre=near.centre,
            scale=scale,
            steps=steps,
            used=near.used[:, None],
            noise=noise,
            kriging=kriging,
            level=(level + centre_shift) @ axes.mT + offset,
            variances=singular[:, None].square() / count,
            vectors=axes @ basis.mT,
            component_noise=component_noise,
        )

    @property
    def total_variance(self) -> Tensor:
        """The expected squared error [b, 1] of all the values together, where s² is 1."""
        return self.variances.sum(-1)

    @property
    def noise_variance(self) -> Tensor:
        """The variance [b, 1] of the noise in all the values of one sample together."""
        return self.noise[:, 0] * self.total_variance

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean [b, c, r] and s² [b, c] at `x` [b, c, d], differentiably."""
        steps = self._steps_to(x)
        explained = self._explained(self.kernel(steps, self.steps))
        prior = self.kernel.variance(steps.square().sum(-1))
        return self._mean(explained), self._variance(prior, explained)

    def by_component(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance [b, c, r] at `x`, with each component's own noise."""
        steps = self._steps_to(x)
        explained = self._explained(self.kernel(steps, self.steps))
        prior = self.kernel.variance(steps.square().sum(-1, keepdim=True))
        return self._mean(explained), self.component_noise.variance(explained, prior)

    def variance_given(self, x: Tensor, pending: Tensor) -> Tensor:
        """Return s² [b, c] at `x`, once the `pending` points [b, q, d] have been run too."""
        steps = self._steps_to(x)
        explained = self._explained(self.kernel(steps, self.steps))
        variance = self._variance(self.kernel.variance(steps.square().sum(-1)), explained)
        if pending.shape[1] == 0:
            return variance

        # The posterior so far is the prior of a second regression, on the pending points.
        pending_steps = self._steps_to(pending)
        at_pending = self._explained(self.kernel(pending_steps, self.steps))
        prior = self.kernel(pending_steps, pending_steps)
        among_pending = gls.remaining_covariance(prior + self.noise, at_pending, at_pending)
        cross_prior = self.kernel(pending_steps, steps) + self.noise
        cross = gls.remaining_covariance(cross_prior, at_pending, explained)
        nugget = 100 * self.kernel.nugget * prior.diagonal(dim1=1, dim2=2) + self.noise[:, 0]
        factor = nugget_cholesky(among_pending, nugget + _LEAST_VARIANCE)
        remaining = gls.remaining_variance(variance, gls.whiten(factor, cross))
        # If the factorisation has failed, the pending points count for nothing.
        return remaining.where(remaining.isfinite(), variance).maximum(1e-12 * variance)

    def linearised(self, x: Tensor) -> Linearisation:
        """Return the `moments` at `x` [b, c, d] with their slopes."""
        steps = self._steps_to(x)
        cross, by_squared, by_dot = self._cross_with_partials(steps)
        with torch.enable_grad():
            squared = steps.square().sum(-1).requires_grad_()
            prior = self.kernel.variance(squared)
            (prior_by_squared,) = torch.autograd.grad(prior.sum(), squared)

        explained = self._explained(cross)
        solved = linalg.solve_triangular(self.kriging.factor.mT, explained, upper=True).mT
        along_steps = prior_by_squared - 2 * (by_squared * solved).sum(-1)
        half_slopes = along_steps[..., None] * steps - (by_dot * solved) @ self.steps
        return Linearisation(
            mean=self._mean(explained),
            variance=self._variance(prior.detach(), explained),
            mean_slopes=self._mean_slopes(steps, by_squared, by_dot, self._weights),
            variance_slopes=2 * half_slopes * self.scale,
        )

    def projected_mean(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean [b, c, k] at `x` along a `basis` [b, r, k], and its slopes [b, c, d, k].

        That takes no solve, and so a fraction of the time of `linearised`.
        """
        steps = self._steps_to(x)
        cross, by_squared, by_dot = self._cross_with_partials(steps)
        weights = self._weights @ basis
        mean = self.level @ basis + ((cross + self.noise) * self.used) @ weights
        return mean, self._mean_slopes(steps, by_squared, by_dot, weights)

    @cached_property
    def _weights(self) -> Tensor:
        """[b, m, r], by which the covariances add up to the mean."""
        return linalg.solve_triangular(self.kriging.factor.mT, self.kriging.white_y, upper=True)

    def _cross_with_partials(self, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariances [b, c, m], and their slopes in a step's square and in its product."""
        dot = steps @ self.steps.mT
        samples_squared = self.steps.square().sum(-1)[:, None]
        # The kernel's formula is elementwise, so one backward pass gives every partial derivative.
        with torch.enable_grad():
            squared = steps.square().sum(-1, keepdim=True).expand_as(dot).clone().requires_grad_()
            cross = self.kernel.formula(squared, samples_squared, dot.requires_grad_())
            by_squared, by_dot = torch.autograd.grad(cross.sum(), (squared, dot))
        return cross.detach(), by_squared * self.used, by_dot * self.used

    def _mean_slopes(
        self, steps: Tensor, by_squared: Tensor, by_dot: Tensor, weights: Tensor
    ) -> Tensor:
        """The slopes [b, c, d, k] of the sums of the covariances with these `weights` [b, m, k]."""
        by_sample = self.steps[..., None] * weights[:, :, None]
        slopes = (by_dot @ by_sample.flatten(2)).unflatten(2, by_sample.shape[2:])
        slopes.addcmul_(steps[..., None], (by_squared @ weights)[:, :, None], value=2)
        return slopes.mul_(self.scale[..., None])

    def _steps_to(self, x: Tensor) -> Tensor:
        return (x - self.centre) * self.scale

    def _explained(self, cross: Tensor) -> Tensor:
        """The whitened [b, m, c] covariances `cross`. Every change shares the centre's noise."""
        return self.kriging.explained((cross + self.noise) * self.used)

    def _mean(self, explained: Tensor) -> Tensor:
        return self.level + self.kriging.mean(explained)

    def _variance(self, prior: Tensor, explained: Tensor) -> Tensor:
        variance = gls.remaining_variance(prior + self.noise[:, 0], explained)
        return variance.clamp_min(_LEAST_VARIANCE)


class _Neighbours(NamedTuple):
    """One sample, and the changes from it to the nearest others."""

    centre: Tensor  # [b, 1, d]
    level: Tensor  # [b, 1, N]: the values there
    steps: Tensor  # [b, m, d], in the unit cube
    change: Tensor  # [b, m, N], and 0 where it is not used
    used: Tensor  # [b, m]

    @classmethod
    def around(cls, x: Tensor, y: Tensor, row: Tensor) -> "_Neighbours":
        centre = take_rows(x, row)
        level = take_rows(y, row).nan_to_num(0, 0, 0)
        has_result = y.square().sum(-1).isfinite()
        distance = (x - centre).norm(dim=-1).where(has_result, math.inf)
        count = min(x.shape[1] - 1, max(_MOST_NEIGHBOURS, 3 * x.shape[-1]))
        distance, rows = distance.scatter(-1, row, math.inf).topk(count, largest=False)
        used = distance.isfinite()
        change = (take_rows(y, rows) - level).where(used[..., None], 0)
        return cls(
            centre=centre,
            level=level,
            steps=take_rows(x, rows) - centre,
            change=_clipped(change, level, distance[..., None], used[..., None]),
            used=used,
        )


def _clipped(change: Tensor, level: Tensor, distance: Tensor, used: Tensor) -> Tensor:
    """The `change` [b, m, N], shortened where it is far more than usual at its `distance`."""
    size = change.norm(dim=-1, keepdim=True)
    known_size = size.where(used, math.nan)
    distance = distance.clamp(1e-12, 1e3)
    usual_slope = median(known_size / distance, 1, True)
    usual_size = median(known_size, 1, True).maximum(usual_slope * distance).nan_to_num(0)
    most = _CLIP * level.norm(dim=-1, keepdim=True).maximum(usual_size)
    return change * (most / size.clamp_min(1e-300)).clamp_max(1)


def _most_noise(y: Tensor) -> Tensor:
    """The largest credible variance [b] of the noise in all the values `y` [b, n, N] together."""
    squared_norms = y.square().sum(-1).nan_to_num(math.inf, math.inf)
    return _MOST_NOISE * squared_norms.topk(min(3, y.shape[1]), largest=False).values[:, -1]


def _denoised(change: Tensor, used: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
    """The centre's shift [b, 1, r] and the changes [b, m, r], less their components under `edge`.

    A least-squares step would otherwise fit the measurement's noise with the simulator's.
    """
    # The centre becomes the first sample, with a change of 0.
    values = torch.nn.functional.pad(change, (0, 0, 1, 0))
    used = torch.nn.functional.pad(used[..., None], (0, 0, 1, 0), value=True)
    mean = values.sum(1, keepdim=True) / used.sum(1, keepdim=True)
    left, singular, right = torch.linalg.svd((values - mean) * used, full_matrices=False)
    shrunk = (singular[:, None].square() - edge.square()).relu().sqrt()
    values = values - (left * (singular[:, None] - shrunk)) @ right
    return values[:, :1], (values[:, 1:] - values[:, :1]) * used[:, 1:]


def _principal_components(kriging: gls.SimpleKriging) -> tuple[gls.SimpleKriging, Tensor, Tensor]:
    """The `kriging` along its principal axes, those axes [b, r, r], and their sizes [b, r]."""
    _, singular, axes = torch.linalg.svd(kriging.white_y)
    singular = torch.nn.functional.pad(singular, (0, axes.shape[-1] - singular.shape[-1]))
    return kriging._replace(white_y=kriging.white_y @ axes.mT), axes, singular
