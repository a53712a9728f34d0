"""Criteria that value a result by the decisions that follow it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.acquisition import normal
from gpsample.engine.acquisition.improvement import logarithmic
from gpsample.engine.acquisition.posterior import Posterior
from gpsample_kernels import chunk_rows, map_rows, take_rows
from gpsample_kernels.autodiff import first_order

_SHARES = (1, 0.5, 0.25, 0.1)  # of the way from the mean's minimum to that of a path
_OUTCOMES = (-1e6, -4, -3, -2.2, -1.6, -1.1, -0.6, -0.2, 0.2, 0.6, 1.1, 1.6, 2.2, 3, 4, 1e6)
_RESULTS = (-2.5, -1.5, -0.6, 1.2)  # in stds; a good result moves the minimum most
_NEWTON_STEPS = 5
_ONCE = "The knowledge gradient has a second derivative only with steps=0."


@logarithmic
def log_kg(posterior: Posterior, paths: int = 16, steps: int = 6) -> Callable[[Tensor], Tensor]:
    """The knowledge gradient (Frazier et al. 2009): the expected fall in the least predicted loss.

    That is sought at the point itself, the best samples, the mean's minimum, and on the way from
    there to the minima of some `paths`. The best of those for each of four results then takes some
    `steps` downhill (Pearce et al. 2020). With none it is quicker, and a looser lower bound.
    """
    centre, (places, _) = posterior.minimiser, posterior.minima(paths)
    between = [centre.lerp(places, share) for share in _SHARES] if posterior.free else [places]
    points = torch.cat([centre, posterior.leaders(4), *between], -2)
    return log_kg_among(posterior, points, options.whole(steps, "steps", 0) * posterior.free)


def log_kg_among(posterior: Posterior, points: Tensor, steps: int = 0) -> Callable[..., Tensor]:
    """The log knowledge gradient, with the final choice from `points` [b, k, d] or the point."""
    covariance, levels = posterior.covariance_with(points), posterior.predict(points).mean

    def score(x: Tensor) -> tuple[Tensor]:
        x = first_order(x, InputError(_ONCE)) if steps else x
        mean, std = posterior.predict(x)
        total = std.hypot(posterior.noise_std)[..., None]
        heights = torch.cat([levels[:, None].expand(-1, x.shape[-2], -1), mean[..., None]], -1)
        slopes = torch.cat([covariance(x), std.square()[..., None]], -1) / total
        if steps and (around := posterior.model.covariance_around(x)):
            with torch.no_grad():  # a minimum's move does not change its value, to first order
                lowest = _lowest_lines(heights, slopes, _RESULTS)
                starts = take_rows(points, lowest.flatten(1) % points.shape[1])
                own = (lowest == points.shape[1])[..., None]
                starts = x[:, :, None].where(own, starts.unflatten(1, lowest.shape[1:]))
                minima = _minima_after(posterior, x.detach(), total.detach(), starts, steps)
            more, covariances = around(minima)
            heights = torch.cat([heights, posterior.sign * more], -1)
            slopes = torch.cat([slopes, covariances / total], -1)
        return (log_expected_fall(heights, slopes),)

    rows = chunk_rows(len(_RESULTS) * posterior.loss.numel(), points.device, at_least=16)
    return lambda x: map_rows(score, x, rows)[0]


def _minima_after(
    posterior: Posterior, x: Tensor, total: Tensor, starts: Tensor, steps: int
) -> Tensor:
    """Where [b, m, r, d] the mean is least after each result at `x`, whose std is `total`."""
    around, weights = posterior.model.covariance_around(x), x.new_tensor(_RESULTS) / total
    assert around is not None

    def mean_after(points: Tensor) -> Tensor:
        mean, covariance = around(points.view_as(starts))
        return (posterior.sign * mean + weights * covariance).flatten(1)

    return posterior.downhill(mean_after, starts.flatten(1, 2), steps).view_as(starts)


def _lowest_lines(heights: Tensor, slopes: Tensor, places: tuple[float, ...]) -> Tensor:
    """Which [..., r] of the lines [..., k] is lowest at each of the `places`."""
    unit = slopes.abs().amax(-1, keepdim=True).clamp_min(normal.LEAST_STD)
    lift, tilt = (heights - heights.amin(-1, keepdim=True)) / unit, slopes / unit
    return torch.stack([lift.add(tilt, alpha=z).argmin(-1) for z in places], -1)


def log_expected_fall(heights: Tensor, slopes: Tensor) -> Tensor:
    """ln(min h − E min(h + sZ)) [...] for k lines [..., k] and a standard normal Z.

    It is Frazier's sum over the corners of their lower envelope. That is made of the lines which
    are lowest at some fixed values of Z, and so come in order with no sorting.
    """
    lowest = _lowest_lines(heights.detach(), slopes.detach(), _OUTCOMES)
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
        aim = wanted.detach()
        z = aim.exp().where(aim > 0, -(-2 * aim - math.log(2 * math.pi)).relu().sqrt())
        for _ in range(_NEWTON_STEPS - 2):
            z = stepped(z, aim)
    # At the root, two steps have its implicit derivatives up to the third.
    return stepped(stepped(z, wanted), wanted)
