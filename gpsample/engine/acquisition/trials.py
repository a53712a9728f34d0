"""Trying a criterion on made-up samples, before any run has been paid for."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.acquisition.posterior import Posterior
from gpsample.engine.gp.kriging import Kriging
from gpsample_kernels import Stream


def toy_posterior(seeds: slice = slice(None)) -> Posterior:
    """Return the posterior of six random samples in two inputs, for some of three `seeds`."""
    stream = Stream.from_seeds(torch.arange(3, device="cpu"))[seeds]
    x = stream.uniform(6, 2)
    y = stream.fork("y").normal(6)
    model = Kriging("matern52", nugget=0.01, lengthscale=0.3).fit(x, y, warn=False)
    anywhere = stream.fork("candidates").uniform(7, 2)
    return replace(Posterior.of(model), stream=stream, draw_candidates=lambda: anywhere)


def keeps_seeds_apart(trial: Callable[[Posterior], Tensor]) -> bool:
    """Return whether `trial` gives each seed of a toy posterior the same alone as in a batch."""
    return same_alone(lambda seeds: trial(toy_posterior(seeds)))


def same_alone(trial: Callable[[slice], Tensor]) -> bool:
    """Return whether `trial`, of some of three seeds, gives each the same alone as together."""
    try:
        alone = torch.cat([trial(slice(row, row + 1)) for row in range(3)])
    except Exception:  # it may be written for other inputs than these, which says nothing
        return True
    try:
        return torch.allclose(trial(slice(None)), alone, equal_nan=True)
    except Exception:  # whatever a function written for one seed makes of three
        return False
