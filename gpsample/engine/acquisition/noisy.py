"""Improvements that are averaged over draws of the posterior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.engine.acquisition.improvement import Criterion, log_ei, logarithmic
from gpsample.engine.acquisition.posterior import Posterior

_SOFTNESS = 1e-9  # of the hinge in an improvement, as a share of the outputs' scale
_OPTIMISM = 3  # stds, by which the samples that may be the best are ranked


@logarithmic
def log_nei(posterior: Posterior, draws: int = 32, baseline: int = 32) -> Callable[..., Tensor]:
    """Noisy EI (Letham et al. 2019): EI averaged over draws of the true values at the samples.

    Those are the `baseline` samples that are likeliest to be the best, and the pending points. It
    returns a function from points [b, m, d] to the logarithm [b, m] of that average.
    """
    observed = posterior.observed
    contenders = observed.best_known(options.whole(baseline, "baseline"), optimism=_OPTIMISM)
    points = torch.cat([contenders, posterior.pending], -2)
    values, predict_given = observed.given_draws(points, observed.normal(draws, points.shape[-2]))
    # While no sample is feasible they stand in, and a pending point counts if it is predicted so.
    counted = torch.ones_like(values[0], dtype=torch.bool)
    counted[:, contenders.shape[-2] :] = posterior.feasible[:, observed.known.shape[-2] :]
    best = values.where(counted, math.inf).amin(-1, keepdim=True)

    def score(x: Tensor) -> Tensor:
        mean, std = predict_given(x)
        return log_ei(mean, std, best).logsumexp(0) - math.log(draws)

    return score


@logarithmic
def log_qei(draws: Tensor, best: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """The expected improvement of a whole batch, E[max(0, best − min Y)], by Monte Carlo.

    It returns the logarithm [b, m] for m batches of q points, from their joint `draws`
    [s, q, b, m]. The hinge has a heavy tail, so that a batch with no improving draw still has a
    gradient (Ament et al. 2023).
    """
    gain = best - (draws.squeeze(1) if draws.shape[1] == 1 else draws.amin(1))
    softness = _SOFTNESS * scale
    tail = (gain.abs() + softness).reciprocal().sum(0) * softness**2
    return ((gain.relu().sum(0) + tail) / len(draws)).log()


def needs_only_least(criterion: Criterion) -> bool:
    """Return whether a criterion of draws is known to look only at the least loss in each draw."""
    return getattr(criterion, "func", criterion) is log_qei
