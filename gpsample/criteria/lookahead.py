"""Criteria that value a result by the decisions that follow it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.criteria import normal
from gpsample.criteria.improvement import logarithmic
from gpsample.criteria.posterior import Posterior

_SHARES = (1, 0.5, 0.25, 0.1)  # of the way from the mean's minimum to that of a path
_OUTCOMES = (-1e6, -4, -3, -2.2, -1.6, -1.1, -0.6, -0.2, 0.2, 0.6, 1.1, 1.6, 2.2, 3, 4, 1e6)
_NEWTON_STEPS = 5


@logarithmic
def log_kg(posterior: Posterior, paths: int = 16) -> Callable[[Tensor], Tensor]:
    """The knowledge gradient (Frazier et al. 2009): the expected fall in the least predicted loss.

    That is sought at the point itself, the best samples, the mean's minimum, and on the way from
    there to the minima of some `paths`, which is where one result is likely to move it.
    """
    centre, (places, _) = posterior.minimiser, posterior.minima(paths)
    between = [centre.lerp(places, share) for share in _SHARES] if posterior.free else [places]
    return log_kg_among(posterior, torch.cat([centre, posterior.leaders(4), *between], -2))


def log_kg_among(posterior: Posterior, points: Tensor) -> Callable[[Tensor], Tensor]:
    """The same, where the final choice is one of `points` [b, k, d] or the point itself."""
    covariance, levels = posterior.covariance_with(points), posterior.predict(points).mean

    def score(x: Tensor) -> Tensor:
        mean, std = posterior.predict(x)
        heights = torch.cat([levels[:, None].expand(-1, x.shape[-2], -1), mean[..., None]], -1)
        slopes = torch.cat([covariance(x), std.square()[..., None]], -1)
        return log_expected_fall(heights, slopes / std.hypot(posterior.noise_std)[..., None])

    return score


def log_expected_fall(heights: Tensor, slopes: Tensor) -> Tensor:
    """ln(min h − E min(h + sZ)) [...] for k lines [..., k] and a standard normal Z.

    It is Frazier's sum over the corners of their lower envelope. That is made of the lines which
    are lowest at some fixed values of Z, and so come in order with no sorting.
    """
    with torch.no_grad():
        unit = slopes.abs().amax(-1, keepdim=True).clamp_min(normal.LEAST_STD)
        lift, tilt = (heights - heights.amin(-1, keepdim=True)) / unit, slopes / unit
        lowest = torch.stack([lift.add(tilt, alpha=z).argmin(-1) for z in _OUTCOMES], -1)
    rise, turn = heights.gather(-1, lowest).diff(), -slopes.gather(-1, lowest).diff()
    corner, turn = turn > 0, turn.clamp_min(normal.LEAST_STD)
    terms = turn.log() + normal.log_excess(-(rise / turn).abs())
    return terms.where(corner, -1e12).logsumexp(-1)


def gittins(posterior: Posterior, x: Tensor, cost: float = 1e-4) -> Tensor:
    """The Gittins index (Xie et al. 2024), negated: the best value at which EI just pays for a run.

    A run's `cost` is a share of the outputs' std. A smaller one explores more.
    """
    if options.real(cost, "cost", least=0) == 0:
        raise InputError("cost must be positive, or every run would pay.")
    mean, std = posterior.predict(x)
    std = std.clamp_min(normal.LEAST_STD)
    return -mean - std * _inverse_excess((cost * posterior.scale / std).log())


def _inverse_excess(wanted: Tensor) -> Tensor:
    """The z at which `log_excess` has the `wanted` value, by Newton's method."""

    def stepped(z: Tensor, aim: Tensor) -> Tensor:
        value = normal.log_excess(z)
        return z + (aim - value) * (value - normal.log_cdf(z)).exp()

    with torch.no_grad():
        z = wanted.exp().where(wanted > 0, -(-2 * wanted - math.log(2 * math.pi)).relu().sqrt())
        for _ in range(_NEWTON_STEPS - 1):
            z = stepped(z, wanted)
    return stepped(z, wanted)  # at the root, the last step's gradient is the implicit one
