"""Whole functions drawn from a posterior, which can be evaluated and differentiated anywhere.

The letters are b batch entries, n samples, d inputs and s draws.
"""

import math

from torch import Tensor

from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.posterior.predictor import ExactPredictor
from gpsample.engine.models.model import Paths
from gpsample_kernels import Stream, gls
from gpsample_kernels.fourier import FourierSums

FEATURES = 1024  # random Fourier features in a draw from the prior


def fourier_paths(
    predictor: ExactPredictor,
    system: KrigingSystem,
    noise: Tensor,
    frequencies: Tensor,
    stream: Stream,
    count: int,
) -> Paths:
    """Return `count` posterior draws, as one function from [b, m, d] to [s, b, m].

    Each is a prior draw of random Fourier features, corrected by Kriging its misfit at the samples
    (Matheron's rule).

    Args:
        noise: [b, n], each sample's noise variance over σ².
        frequencies: [b, FEATURES, d], drawn from the kernel's spectral density.
    """
    prior = FourierSums(  # the prior's draws, with a variance of 1
        frequencies=frequencies,
        phases=2 * math.pi * stream.fork("phases").uniform(FEATURES),
        amplitudes=math.sqrt(2 / FEATURES) * stream.fork("amplitudes").normal(count, FEATURES),
    )
    errors = stream.fork("noise").normal(system.y.shape[-1], count)
    at_samples = prior(system.x) + errors * noise[..., None].sqrt()
    if system.mask is not None:
        at_samples = at_samples * system.mask[..., None]
    of_data = predictor.solution
    of_draws = gls.solve_columns(of_data.factor, system.terms, at_samples)

    # The mean joins the correction, so that the correlations are multiplied out once.
    sigma = predictor.sigma[..., None]
    scale = predictor.scale[..., None]
    weights = scale * of_data.weights - sigma * of_draws.weights
    coefficients = scale * of_data.coefficients - sigma * of_draws.coefficients

    # The coefficient of a term that is zero at every sample keeps its prior.
    is_unobserved = (system.terms == 0).all(-2)[..., None]
    normal = stream.fork("trend").normal(count, system.terms.shape[-1]).mT
    coefficients = coefficients + sigma * normal * is_unobserved

    def paths(x: Tensor) -> Tensor:
        kriged = predictor.correlations(x) @ weights + predictor.trend(x) @ coefficients
        values = kriged.addcmul(sigma, prior(x))
        return values.movedim(-1, 0) + predictor.offset(x)

    return paths
