"""What a result would tell of the minimum, in nats."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpsample.engine.acquisition.normal import log_cdf, mills_ratio
from gpsample.engine.acquisition.posterior import Posterior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_FAR = 25.0  # stds; beyond this a bound says nothing, or everything, and ratios would overflow


def mes(posterior: Posterior, x: Tensor, draws: int = 10) -> Tensor:
    """Max-value entropy search (Wang and Jegelka 2017): what a result tells of the least value.

    Without noise that is γφ(γ)/2Φ(γ) − ln Φ(γ), where γ is the mean's height above the minimum in
    stds. Under noise it gains an integral (Moss et al. 2020), which is taken by quadrature.
    """
    mean, std = posterior.predict(x)
    gamma = _height(mean, std, posterior.least_values(draws))
    total = std.hypot(posterior.noise_std)
    rho, rest = std / total, posterior.noise_std / total

    def weighted(u: Tensor) -> Tensor:
        return mills_ratio(u) * log_cdf(u)

    nodes, weights = x.new_tensor(_NODES), x.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi))
    blurred = weighted((gamma * rest)[..., None] - rho[..., None] * nodes) @ weights
    gain = (rho.square() * gamma / 2 + rest * blurred) / mills_ratio(gamma) - log_cdf(gamma)
    return gain.mean(0)


def gibbon(posterior: Posterior, x: Tensor, draws: int = 10) -> Tensor:
    """GIBBON (Moss et al. 2021): a lower bound on `mes`, less what the pending points will tell."""
    observed, noise = posterior.observed, posterior.noise_std
    mean, std = observed.predict(x)
    gain = -0.5 * _log_truncated(_height(mean, std, observed.least_values(draws)), std, noise)
    if observed is posterior:
        return gain.mean(0)
    return gain.mean(0) + (posterior.predict(x).std.hypot(noise) / std.hypot(noise)).log()


def jes(posterior: Posterior, draws: int = 12) -> Callable[[Tensor], Tensor]:
    """Joint entropy search (Hvarfner et al. 2022): what it tells of the least value and its place.

    The model is conditioned on the minimum of each of some paths, and truncated there.
    """
    places, values = posterior.minima(draws)
    covariance, noise = posterior.covariance_with(places), posterior.noise_std
    expected, stds = posterior.predict(places)
    surprise = ((values - expected) / stds).T[..., None]

    def score(x: Tensor) -> Tensor:
        mean, std = posterior.predict(x)
        loading = (covariance(x) / stds[:, None]).movedim(-1, 0)
        left = std * (1 - (loading / std).square()).clamp_min(1e-12).sqrt()
        gamma = _height(mean + loading * surprise, left, values)
        known = (std.hypot(noise) / left.hypot(noise)).log()
        return (known - 0.5 * _log_truncated(gamma, left, noise)).mean(0)

    return score


def _height(mean: Tensor, std: Tensor, minima: Tensor) -> Tensor:
    """γ [s, b, m]: by how many stds the mean is above each of the `minima` [b, s]."""
    return ((mean - minima.T[..., None]) / std).clamp(-_FAR, _FAR)


def _log_truncated(gamma: Tensor, std: Tensor, noise: Tensor) -> Tensor:
    """The log of the share of a result's variance that is left, once the loss is bounded below."""
    ratio = mills_ratio(gamma).reciprocal()
    return torch.log1p(-ratio * (gamma + ratio) * (std / std.hypot(noise)).square())
