"""Whole functions drawn from a posterior, which can be evaluated and differentiated anywhere."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.models.kriging.model import KrigingModel
from gpsample.models.surrogate import Model
from gpsample_kernels import gls
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.streams import Stream

_FEATURES = 1024


def sample_paths(model: Model, anchors: Tensor, stream: Stream) -> Callable[[Tensor], Tensor]:
    """One draw for each entry of `model` and `stream` [b], as a map from [b, m, d] to [b, m].

    A kernel with a known spectrum gets a prior draw of random Fourier features, which is then
    corrected by Kriging its misfit to the samples (Matheron's rule). Any other model is drawn
    jointly at `anchors` [b, a, d], and interpolated between them.
    """
    if isinstance(model, KrigingModel) and model.warp is None:
        frequencies = model.family.frequencies(model.theta, _FEATURES, anchors.shape[-1], stream)
        if frequencies is not None:
            return _by_features(model, frequencies, stream)
    covariance = model.covariance(anchors)
    size = covariance.diagonal(dim1=-2, dim2=-1).amax(-1)
    factor, _ = jittered_cholesky(covariance, 1e4 * size)
    normal = stream.normal(anchors.shape[-2], 1)
    weights = torch.linalg.solve_triangular(factor.mT, normal, upper=True)
    return lambda x: model.predict_mean(x) + (model.covariance(x, anchors) @ weights)[..., 0]


def _by_features(
    model: KrigingModel, frequencies: Tensor, stream: Stream
) -> Callable[[Tensor], Tensor]:
    phases = 2 * math.pi * stream.fork("phases").uniform(1, _FEATURES)
    amplitudes = math.sqrt(2 / _FEATURES) * stream.fork("amplitudes").normal(_FEATURES, 1)

    def prior(x: Tensor) -> Tensor:
        return (torch.baddbmm(phases, x, frequencies.mT).cos() @ amplitudes)[..., 0]

    system = model.samples.system()
    noise = stream.fork("noise").normal(system.y.shape[-1])
    noise = noise * system.diagonal(model.nugget, model.variance).sqrt()
    drawn = prior(system.x) + noise
    drawn = drawn if system.mask is None else drawn * system.mask
    kriged = gls.solve(model.solution.factor, system.terms, drawn)

    spread = model.process_std * (1 if model.widening is None else model.widening)

    def path(x: Tensor) -> Tensor:
        error = prior(x) - gls.mean(kriged, *model.relate(x))
        return model.predict_mean(x) + spread[..., None] * error

    return path
