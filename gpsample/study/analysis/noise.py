"""Whether a fitted nugget is noise, or only what a smooth model cannot follow."""

import torch
from torch import Tensor

from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.subsets import rows_to_check

_MOST_SAMPLES = 300
_LEAST_GAIN = 1.0  # in log-likelihood, for the one more parameter (Akaike)
_PAIRS, _QUIET = 3, 0.05  # the closest pairs, and their differences as a share of those of noise


def shows_noise(x: Tensor, y: Tensor, std: float) -> bool:
    """Whether results `y` [n] at `x` [n, d], none repeated, have noise of about this `std`.

    The closest samples must differ as much as noise would make them. And a model with noise must be
    likelier than a rough one that passes through every result.
    """
    rows = rows_to_check(y.isfinite(), _MOST_SAMPLES)
    x, y = x[rows[y[rows].isfinite()]], y[rows[y[rows].isfinite()]]
    closest = torch.pdist(x).topk(_PAIRS, largest=False).indices
    if torch.pdist(y[:, None])[closest].max() < _QUIET * 2**0.5 * std:
        return False
    noisy = Kriging().fit(x, y, warn=False, precise=False).log_likelihood
    rough = Kriging("matern32", nugget=0).fit(x, y, warn=False, precise=False).log_likelihood
    return bool(noisy > rough + _LEAST_GAIN)
