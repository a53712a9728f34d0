"""What a fitted model expects along an input that has the same value in every sample.

No likelihood speaks of such an input, so these changes leave the fit and its factor as they are.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.data.spread import extent_of
from gpsample.engine.gp.model import KrigingModel

_WHOLE_SLOPE = math.sqrt(12)  # of an input that explains all the results, in their stds per span


def with_unknown_slopes(model: KrigingModel) -> KrigingModel:
    """`model`, whose polynomial trend may slope along a held input as much as along all the others.

    The process alone cannot carry that doubt, as its σ is only what the trend leaves.
    """
    samples = model.samples
    trend = samples.trend.with_unknown_slopes(samples.x, _slope(model))
    return replace(model, samples=replace(samples, trend=trend))


def with_bounded_slopes(model: KrigingModel) -> KrigingModel:
    """`model`, whose process is no steeper along a held input than along all the others.

    A smooth function can have a σ of many times its results' std, and a least-squares trend as far
    from them all. Within the prior's lengthscale a prediction would fall back to that trend. With
    a longer one it stays near that at the held value, and its doubt grows with the distance.
    """
    samples, dim = model.samples, model.samples.x.shape[-1]
    held = extent_of(samples.x) == 0
    lengths, others = model.theta[..., :dim], model.theta[..., dim:]
    shortest = (samples.span / _slope(model)[..., None]).log()
    theta = torch.cat([lengths.maximum(shortest).where(held, lengths), others], -1)
    return replace(model, theta=theta)


def _slope(model: KrigingModel) -> Tensor:
    """[...], the slope of an input that explains all the results, in the process's σ per span."""
    return _WHOLE_SLOPE * model.samples.scale[..., 0] / model.process.prior_std
