"""Whole functions drawn from a posterior, which can be evaluated and differentiated anywhere."""

import math

import torch
from torch import Tensor

from gpsample.engine.gp.data import System
from gpsample.engine.gp.posterior.predictor import ExactPredictor
from gpsample.engine.models.model import Paths
from gpsample_kernels import Stream, gls

FEATURES = 1024


def fourier_paths(
    model: ExactPredictor,
    system: System,
    noise: Tensor,
    frequencies: Tensor,
    stream: Stream,
    count: int,
) -> Paths:
    """Prior draws of random Fourier features, corrected by Kriging their misfit (Matheron's rule).

    `noise` [b, n] is each sample's noise variance over σ², and `frequencies` is [b, FEATURES, d].
    """
    phases = 2 * math.pi * stream.fork("phases").uniform(1, FEATURES)
    amplitudes = math.sqrt(2 / FEATURES) * stream.fork("amplitudes").normal(count, FEATURES).mT

    def prior(x: Tensor) -> Tensor:
        return torch.baddbmm(phases, x, frequencies.mT).cos() @ amplitudes

    errors = stream.fork("noise").normal(count, system.y.shape[-1]).mT
    drawn = prior(system.x) + errors * noise[..., None].sqrt()
    drawn = drawn if system.mask is None else drawn * system.mask[..., None]
    kriged = gls.solve_columns(model.solution.factor, system.terms, drawn)
    # The mean joins the correction, so that the correlations are multiplied out once.
    sigma, scale = model.sigma[..., None], model.scale[..., None]
    weights = scale * model.solution.weights - sigma * kriged.weights
    coefficients = scale * model.solution.coefficients - sigma * kriged.coefficients
    unseen = (system.terms == 0).all(-2)[..., None]  # such terms keep their prior
    normal = stream.fork("trend").normal(count, system.terms.shape[-1]).mT
    coefficients = coefficients + sigma * normal * unseen

    def paths(x: Tensor) -> Tensor:
        cross, terms = model.relate(x)
        values = sigma * prior(x) + cross @ weights + terms @ coefficients
        return values.movedim(-1, 0) + model.level(x)

    return paths
