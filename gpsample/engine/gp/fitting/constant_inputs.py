"""What a fitted model expects along an input that has the same value in every sample.

The likelihood does not depend on such an input, so these changes leave the fit and its Cholesky
factor as they are.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.data.spread import extent_of
from gpsample.engine.gp.record import FitRecord

# The slope of a uniform input that explains all the results, in their stds per span.
_FULL_SLOPE = math.sqrt(12)


def with_unknown_slopes(model: FitRecord) -> FitRecord:
    """Return `model`, whose trend may slope along a constant input as much as along all the others.

    The process alone cannot carry that uncertainty, as its σ is only what the trend leaves.
    """
    samples = model.samples
    trend = samples.trend.with_unknown_slopes(samples.x, std=_full_slope(model))
    return replace(model, samples=replace(samples, trend=trend))


def with_bounded_slopes(model: FitRecord) -> FitRecord:
    """Return `model`, whose process is no steeper along a constant input than along all the others.

    A smooth function can have a σ of many times its results' std, and a least-squares trend as far
    from them all. Within the prior's lengthscale a prediction would fall back to that trend. With
    a longer one it stays near that at the input's one value, and its std grows with the distance.
    """
    samples = model.samples
    dim = samples.x.shape[-1]
    is_constant = extent_of(samples.x) == 0
    shortest = (samples.span / _full_slope(model)[..., None]).log()
    log_lengthscale = model.theta[..., :dim]
    log_lengthscale = log_lengthscale.maximum(shortest).where(is_constant, log_lengthscale)
    return replace(model, theta=torch.cat([log_lengthscale, model.theta[..., dim:]], -1))


def _full_slope(model: FitRecord) -> Tensor:
    """The slope [...] of an input that explains all the results, in the process's σ per span."""
    return _FULL_SLOPE * model.samples.scale[..., 0] / model.process.prior_std
