"""Noise that varies over the space, learnt from the scatter of repeats (Ankenman et al. 2010)."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import take_rows

_FEWEST_REPEATED = 5  # designs whose repeats differ, from which the noise is mapped
_MOST_SEARCHED = 190  # designs from which the surface's hyperparameters are found
_MOST_DESIGNS = 1000  # that the surface interpolates


def can_map_noise(samples: Samples) -> Tensor:
    """Return whether [...] enough designs have repeats that differ."""
    if samples.rows is None:
        return torch.zeros_like(samples.flat)
    return (samples.rows.scatter > 0).sum(-1) >= _FEWEST_REPEATED


def fit_noise_surface(samples: Samples, fit: Callable[..., FitRecord]) -> FitRecord:
    """Return a model of the logarithm of the noise variance, relative to its mean over the samples.

    The logarithm of a sample variance has a known bias and a known noise, so it can be Kriged by
    `fit`. Where the scatter varies no more than that noise explains, the surface is flat.
    """
    replicates = samples.rows
    assert replicates is not None
    is_mapped = can_map_noise(samples)[..., None]
    has_scatter = (replicates.scatter > 0) & is_mapped
    # For χ² with ν degrees of freedom, ln(χ²/2) has the mean ψ(ν/2) and the variance ψ′(ν/2).
    half_freedom = replicates.spare.clamp_min(1) / 2
    log_variance = ((replicates.scatter / 2).log() - half_freedom.digamma()).where(has_scatter, 0)
    error_std = half_freedom.polygamma(1).sqrt()
    mask = has_scatter | ~is_mapped  # an entry that is not mapped gets a surface of zeros

    def fit_at_most(size: int, start: FitRecord | None) -> FitRecord:
        rows = strided_rows(has_scatter, min(size, has_scatter.shape[-1]))
        return fit(
            take_rows(samples.x, rows),
            log_variance.gather(-1, rows),
            mask=mask.gather(-1, rows),
            noise=error_std.gather(-1, rows),
            start=start,
            optimize=start is None,
            warn=False,
        )

    surface = fit_at_most(_MOST_DESIGNS, start=fit_at_most(_MOST_SEARCHED, start=None))
    return _normalised(surface, samples)


def _normalised(surface: FitRecord, samples: Samples) -> FitRecord:
    """The `surface`, shifted so that its exponential has a mean of 1 over the `samples`."""
    used = torch.ones_like(samples.y, dtype=torch.bool) if samples.mask is None else samples.mask
    at_samples = surface.process.predict_mean(samples.x).where(used, -math.inf)
    count = used.sum(-1, keepdim=True).to(at_samples)
    log_mean = at_samples.logsumexp(-1, keepdim=True) - count.log()
    fitted = surface.samples
    shifted = replace(fitted, y=fitted.y - log_mean, shift=fitted.shift - log_mean)
    return replace(surface, samples=shifted)
