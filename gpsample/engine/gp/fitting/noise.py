"""Noise that varies over the space, learnt from the scatter of repeats (Ankenman et al. 2010)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from gpsample.engine.gp.data import Samples
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import take_rows

_FEWEST = 5  # designs with repeats that differ
_SEARCHED, _MOST = 190, 1000  # designs that settle the hyperparameters, and that the surface keeps


def has_repeats(samples: Samples) -> torch.Tensor:
    """[...], true where enough repeats differ for the noise to be mapped."""
    if samples.rows is None:
        return torch.zeros_like(samples.flat)
    return (samples.rows.scatter > 0).sum(-1) >= _FEWEST


def noise_surface(samples: Samples, fit: Callable[..., KrigingModel]) -> KrigingModel:
    """A model of the logarithm of the noise variance, relative to its mean over the samples.

    The logarithm of a sample variance has a known bias and a known noise of its own, so it can be
    Kriged. Where the scatter varies no more than that explains, the surface is flat.
    """
    assert samples.rows is not None
    mapped = has_repeats(samples)[..., None]
    told, half = (samples.rows.scatter > 0) & mapped, samples.rows.spare.clamp_min(1) / 2
    log_variance = ((samples.rows.scatter / 2).log() - half.digamma()).where(told, 0)
    error = half.polygamma(1).sqrt()

    def fitted_to(most: int, **more: Any) -> KrigingModel:
        rows = strided_rows(told, min(most, told.shape[-1]))
        y, mask, std = (field.gather(-1, rows) for field in (log_variance, told | ~mapped, error))
        return fit(take_rows(samples.x, rows), y, mask=mask, noise=std, warn=False, **more)

    model = fitted_to(_MOST, start=fitted_to(_SEARCHED), optimize=False)
    used = torch.ones_like(told) if samples.mask is None else samples.mask
    each = model.predict_mean(samples.x).where(used, -torch.inf)
    level = each.logsumexp(-1, keepdim=True) - used.sum(-1, keepdim=True).to(each).log()
    own = model.samples
    return replace(model, samples=replace(own, y=own.y - level, shift=own.shift - level))
