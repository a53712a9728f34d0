"""Whole functions drawn from a posterior, which can be evaluated and differentiated anywhere."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.models.kriging.exact import Exact
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.surrogate import Model
from gpsample_kernels import gls
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.streams import Stream

Paths = Callable[[Tensor], Tensor]
_FEATURES = 1024


def sample_paths(model: Model, anchors: Tensor, stream: Stream, count: int = 1) -> Paths:
    """`count` draws for each entry of `model` and `stream` [b], which map [b, m, d] to [s, b, m].

    A kernel with a known spectrum gets a prior draw of random Fourier features, which is then
    corrected by Kriging its misfit to the samples (Matheron's rule). Any other model is drawn
    jointly at `anchors` [b, a, d], and interpolated between them.
    """
    if isinstance(model, KrigingModel) and model.warp is None and model.window is None:
        frequencies = model.family.frequencies(model.theta, _FEATURES, anchors.shape[-1], stream)
        if frequencies is not None:
            return _by_features(model.exact, frequencies, stream, count)
    covariance = model.covariance(anchors)
    size = covariance.diagonal(dim1=-2, dim2=-1).amax(-1)
    factor, _ = jittered_cholesky(covariance, 1e4 * size)
    normal = stream.normal(count, anchors.shape[-2]).mT
    weights = torch.linalg.solve_triangular(factor.mT, normal, upper=True)
    return lambda x: model.predict_mean(x) + (model.covariance(x, anchors) @ weights).movedim(-1, 0)


def _by_features(model: Exact, frequencies: Tensor, stream: Stream, count: int) -> Paths:
    phases = 2 * math.pi * stream.fork("phases").uniform(1, _FEATURES)
    amplitudes = math.sqrt(2 / _FEATURES) * stream.fork("amplitudes").normal(count, _FEATURES).mT

    def prior(x: Tensor) -> Tensor:
        return torch.baddbmm(phases, x, frequencies.mT).cos() @ amplitudes

    system = model.system
    noise = stream.fork("noise").normal(count, system.y.shape[-1]).mT
    drawn = (
        prior(system.x) + noise * system.diagonal(model.nugget, model.variance)[..., None].sqrt()
    )
    drawn = drawn if system.mask is None else drawn * system.mask[..., None]
    kriged = gls.solve_columns(model.solution.factor, system.terms, drawn)

    # The mean joins the correction, so that the correlations are multiplied out once.
    spread, scale = model.spread[..., None, None], model.samples.scale[..., None]
    weights = scale * model.solution.weights - spread * kriged.weights
    coefficients = scale * model.solution.coefficients - spread * kriged.coefficients

    def paths(x: Tensor) -> Tensor:
        cross, terms = model.relate(x)
        values = spread * prior(x) + cross @ weights + terms @ coefficients
        return values.movedim(-1, 0) + model.samples.shift

    return paths
