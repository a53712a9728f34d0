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
# The results, in stds, at which the lower envelope of the predictions is looked up.
_OUTCOMES = (-1e6, -4, -3, -2.2, -1.6, -1.1, -0.6, -0.2, 0.2, 0.6, 1.1, 1.6, 2.2, 3, 4, 1e6)
_RESULTS = (-2.5, -1.5, -0.6, 1.2)  # in stds; a good result moves the minimum most
_BEST_SAMPLES = 4  # at which the least prediction is sought too
_NEWTON_STEPS = 5
_FIRST_ORDER_ONLY = "The knowledge gradient has a second derivative only with steps=0."


@logarithmic
def log_kg(posterior: Posterior, paths: int = 16, steps: int = 3) -> Callable[[Tensor], Tensor]:
    """The knowledge gradient (Frazier et al. 2009): the expected fall in the least predicted loss.

    It returns a function from points [b, m, d] to the logarithm [b, m] of that fall.

    The least is sought at the point itself, the best samples, the mean's minimum, and on the way
    from there to the minima of some `paths`. The best of those for each of four results then takes
    some `steps` downhill (Pearce et al. 2020). With none it is quicker, and a looser lower bound.
    """
    minimiser = posterior.minimiser
    path_minimisers, _ = posterior.minima(paths)
    steps = options.whole(steps, "steps", least=0)
    if posterior.free:
        on_the_way = [minimiser.lerp(path_minimisers, share) for share in _SHARES]
    else:  # a point between two allowed ones, or downhill of one, may not be allowed
        on_the_way = [path_minimisers]
        steps = 0
    points = torch.cat([minimiser, posterior.best_known(_BEST_SAMPLES), *on_the_way], -2)
    return log_kg_among(posterior, points, steps)


def log_kg_among(posterior: Posterior, points: Tensor, steps: int = 0) -> Callable[..., Tensor]:
    """Return the log knowledge gradient, as a function from [b, m, d] to [b, m].

    The final choice is among the `points` [b, k, d] and the new point itself. After a result that
    is z stds from its mean, the prediction at each of those is a line: height + slope·z.
    """
    covariance = posterior.covariance_with(points)
    means = posterior.predict(points).mean

    def score(x: Tensor) -> tuple[Tensor]:
        if steps:
            x = first_order(x, InputError(_FIRST_ORDER_ONLY))
        mean, std = posterior.predict(x)
        result_std = std.hypot(posterior.noise_std)[..., None]
        heights = torch.cat([means[:, None].expand(-1, x.shape[-2], -1), mean[..., None]], -1)
        slopes = torch.cat([covariance(x), std.square()[..., None]], -1) / result_std

        around = posterior.model.covariance_around(x) if steps else None
        if around is not None:
            with torch.no_grad():  # a minimum's move does not change its value, to first order
                starts = _chosen_points(_lowest_lines(heights, slopes, _RESULTS), points, x)
                minima = _minima_after(posterior, x.detach(), result_std.detach(), starts, steps)
            outputs, covariances = around(minima)
            heights = torch.cat([heights, posterior.sign * outputs], -1)
            slopes = torch.cat([slopes, covariances / result_std], -1)
        return (log_expected_fall(heights, slopes),)

    rows = chunk_rows(len(_RESULTS) * posterior.loss.numel(), points.device, at_least=16)
    return lambda x: map_rows(score, x, rows)[0]


def _chosen_points(lines: Tensor, points: Tensor, x: Tensor) -> Tensor:
    """The points [b, m, r, d] of the `lines` [b, m, r]: one of the k `points`, or for k, `x`."""
    count = points.shape[1]
    listed = take_rows(points, lines.flatten(1) % count).unflatten(1, lines.shape[1:])
    return x[:, :, None].where((lines == count)[..., None], listed)


def _minima_after(
    posterior: Posterior, x: Tensor, result_std: Tensor, starts: Tensor, steps: int
) -> Tensor:
    """Where [b, m, r, d] the mean is least after each of the r `_RESULTS` at `x` [b, m, d]."""
    around = posterior.model.covariance_around(x)
    assert around is not None
    weights = x.new_tensor(_RESULTS) / result_std

    def mean_after(points: Tensor) -> Tensor:
        mean, covariance = around(points.view_as(starts))
        return (posterior.sign * mean + weights * covariance).flatten(1)

    return posterior.downhill(mean_after, starts.flatten(1, 2), steps).view_as(starts)


def _lowest_lines(heights: Tensor, slopes: Tensor, places: tuple[float, ...]) -> Tensor:
    """Which [..., r] of the lines [..., k] is lowest at each of the r `places`."""
    unit = slopes.abs().amax(-1, keepdim=True).clamp_min(normal.LEAST_STD)
    heights = (heights - heights.amin(-1, keepdim=True)) / unit
    slopes = slopes / unit
    return torch.stack([heights.add(slopes, alpha=z).argmin(-1) for z in places], -1)


def log_expected_fall(heights: Tensor, slopes: Tensor) -> Tensor:
    """Return ln(min h − E min(h + sZ)) [...] for k lines [..., k] and a standard normal Z.

    It is Frazier's sum over the corners of their lower envelope. That is made of the lines which
    are lowest at some fixed values of Z, and so come in order with no sorting.
    """
    envelope = _lowest_lines(heights.detach(), slopes.detach(), _OUTCOMES)
    height_change = heights.gather(-1, envelope).diff()
    slope_drop = -slopes.gather(-1, envelope).diff()
    is_corner = slope_drop > 0
    slope_drop = slope_drop.clamp_min(normal.LEAST_STD)
    terms = slope_drop.log() + normal.log_excess(-(height_change / slope_drop).abs())
    return terms.where(is_corner, -1e12).logsumexp(-1)


def gittins(posterior: Posterior, x: Tensor, cost: float = 1e-4) -> Tensor:
    """The Gittins index (Xie et al. 2024), negated: the best value at which EI just pays for a run.

    It returns that negated index [b, m] for the points `x` [b, m, d]. A run's `cost` is a share of
    the outputs' std. A smaller one explores more.
    """
    if options.real(cost, "cost", least=0) == 0:
        raise InputError("cost must be positive, or every run would pay.")
    mean, std = posterior.predict(x)
    std = std.clamp_min(normal.LEAST_STD)
    return -mean - std * _inverse_excess((cost * posterior.scale / std).log())


def _inverse_excess(wanted: Tensor) -> Tensor:
    """The z at which `log_excess` has the `wanted` value, by Newton's method."""

    def newton_step(z: Tensor, target: Tensor) -> Tensor:
        value = normal.log_excess(z)
        return z + (target - value) * (value - normal.log_cdf(z)).exp()

    with torch.no_grad():
        target = wanted.detach()
        # The excess tends to z far above 0, and roughly to the normal density far below.
        z = target.exp().where(target > 0, -(-2 * target - math.log(2 * math.pi)).relu().sqrt())
        for _ in range(_NEWTON_STEPS - 2):
            z = newton_step(z, target)
    # At the root, two steps have its implicit derivatives up to the third.
    return newton_step(newton_step(z, wanted), wanted)
