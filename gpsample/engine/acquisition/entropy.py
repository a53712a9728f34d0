"""What a result would tell of the minimum, in nats."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpsample.engine.acquisition.normal import log_cdf, mills_ratio
from gpsample.engine.acquisition.posterior import Posterior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # of Gauss–Hermite quadrature
_FAR = 25.0  # stds; beyond this a bound says nothing, or everything, and ratios would overflow


def mes(posterior: Posterior, x: Tensor, draws: int = 10) -> Tensor:
    """Max-value entropy search (Wang and Jegelka 2017): what a result tells of the least value.

    It returns that information [b, m] for the points `x` [b, m, d], in nats, as the mean over some
    `draws` of the least value.

    Without noise that is γφ(γ)/2Φ(γ) − ln Φ(γ), where γ is the mean's height above the minimum in
    stds. Under noise it gains an integral (Moss et al. 2020), which is taken by quadrature.
    """
    mean, std = posterior.predict(x)
    gamma = _stds_above(mean, std, posterior.least_values(draws))
    result_std = std.hypot(posterior.noise_std)
    rho = std / result_std  # the correlation of a result with the true loss
    noise_share = posterior.noise_std / result_std

    nodes = x.new_tensor(_NODES)
    weights = x.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi))
    u = (gamma * noise_share)[..., None] - rho[..., None] * nodes
    integral = (mills_ratio(u) * log_cdf(u)) @ weights
    gain = (rho.square() * gamma / 2 + noise_share * integral) / mills_ratio(gamma) - log_cdf(gamma)
    return gain.mean(0)


def gibbon(posterior: Posterior, x: Tensor, draws: int = 10) -> Tensor:
    """GIBBON (Moss et al. 2021): a lower bound on `mes`, less what the pending points will tell.

    It returns that bound [b, m] for the points `x` [b, m, d], in nats, as the mean over some
    `draws` of the least value.
    """
    observed = posterior.observed
    noise = posterior.noise_std
    mean, std = observed.predict(x)
    gamma = _stds_above(mean, std, observed.least_values(draws))
    gain = (-0.5 * _log_variance_share(gamma, std, noise)).mean(0)
    if observed is posterior:
        return gain
    repulsion = (posterior.predict(x).std.hypot(noise) / std.hypot(noise)).log()
    return gain + repulsion


def jes(posterior: Posterior, draws: int = 12) -> Callable[[Tensor], Tensor]:
    """Joint entropy search (Hvarfner et al. 2022): what it tells of the least value and its place.

    It returns a function from points [b, m, d] to that information [b, m], in nats. The model is
    conditioned on the minimum of each of some paths, as many as `draws`, and truncated there.
    """
    minimisers, minima = posterior.minima(draws)
    covariance = posterior.covariance_with(minimisers)
    noise = posterior.noise_std
    at_minimisers = posterior.predict(minimisers)
    surprise = ((minima - at_minimisers.mean) / at_minimisers.std).T[..., None]

    def score(x: Tensor) -> Tensor:
        mean, std = posterior.predict(x)
        loading = (covariance(x) / at_minimisers.std[:, None]).movedim(-1, 0)
        std_given = std * (1 - (loading / std).square()).clamp_min(1e-12).sqrt()
        gamma = _stds_above(mean + loading * surprise, std_given, minima)
        by_conditioning = (std.hypot(noise) / std_given.hypot(noise)).log()
        return (by_conditioning - 0.5 * _log_variance_share(gamma, std_given, noise)).mean(0)

    return score


def _stds_above(mean: Tensor, std: Tensor, minima: Tensor) -> Tensor:
    """γ [s, b, m]: by how many stds the mean is above each of the `minima` [b, s]."""
    return ((mean - minima.T[..., None]) / std).clamp(-_FAR, _FAR)


def _log_variance_share(gamma: Tensor, std: Tensor, noise: Tensor) -> Tensor:
    """The log of the share of a result's variance that is left, once the loss is bounded below."""
    ratio = mills_ratio(gamma).reciprocal()
    return torch.log1p(-ratio * (gamma + ratio) * (std / std.hypot(noise)).square())
