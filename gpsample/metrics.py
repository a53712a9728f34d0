"""How well a function or a region has been learnt. Leading dimensions are a batch.

`predicted` and `truth` are [..., m] at the same test points, which should be uniform in the space.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor
from gpsample_kernels import nearest_distance
from gpsample_kernels.repeatable import kth_least

__all__ = ["f1", "fill_distance", "integrated_error", "nad", "recall", "rmse", "share_inside"]


def rmse(predicted: Values, truth: Values) -> Tensor:
    """The root of the mean squared error [...]."""
    return torch.sub(*_pair(predicted, truth)).square().mean(-1).sqrt()


def nad(predicted: Values, truth: Values) -> Tensor:
    """The largest error [...], over half the range of `truth` (Kulkarni 2006, eq. 5.1)."""
    predicted, truth = _pair(predicted, truth)
    largest = (predicted - truth).abs().amax(-1)
    return (2 * largest / (truth.amax(-1) - truth.amin(-1))).where(largest != 0, 0)


def integrated_error(predicted: Values, truth: Values, volume: float = 1.0) -> Tensor:
    """The integral [...] of the absolute error over a space of this `volume` (Kulkarni 2006)."""
    return volume * torch.sub(*_pair(predicted, truth)).abs().mean(-1)


ERRORS: dict[str, Callable[..., Tensor]] = {"rmse": rmse, "nad": nad, "ie": integrated_error}


def share_inside(inside: Values) -> Tensor:
    """The share [...] of the samples that are `inside` [..., n]."""
    return as_tensor(inside, "inside").mean(-1)


def recall(region: Values, x: Values, inside: Values, radius: float = 0.25) -> Tensor:
    """The share [...] of the region that lies within `radius` of a sample inside it.

    `region` [..., m, d] holds uniform points of the true region, `x` [..., n, d] the samples, and
    `inside` [..., n] says which of those are in it. Give both sets in the unit cube.
    """
    return (_gaps(region, x, inside) <= radius).double().mean(-1)


def fill_distance(region: Values, x: Values, inside: Values, share: float = 1.0) -> Tensor:
    """The distance [...] within which this `share` of the region has a sample; see `recall`."""
    gaps = _gaps(region, x, inside)
    return kth_least(gaps, max(1, math.ceil(share * gaps.shape[-1])))


def f1(predicted: Values, truth: Values) -> Tensor:
    """The harmonic mean [...] of precision and recall, for two verdicts of what is inside."""
    predicted, truth = _pair(predicted, truth)
    return (2 * (predicted * truth).sum(-1) / (predicted + truth).sum(-1)).nan_to_num(1)


def _pair(predicted: Values, truth: Values) -> tuple[Tensor, Tensor]:
    first = as_tensor(predicted, "predicted")
    second = as_tensor(truth, "truth", first.device)
    if first.ndim == 0 or first.shape[-1:] != second.shape[-1:] or first.shape[-1] == 0:
        raise InputError(
            f"predicted and truth must both be [..., m], not {[*first.shape]} and "
            f"{[*second.shape]}."
        )
    return first, second


def _gaps(region: Values, x: Values, inside: Values) -> Tensor:
    samples = as_tensor(x, "x")
    points, mask = (as_tensor(v, "region and inside", samples.device) for v in (region, inside))
    fits = points.shape[-1:] == samples.shape[-1:] and mask.shape[-1:] == samples.shape[-2:-1]
    if not fits or points.ndim < 2 or points.shape[-2] == 0:
        raise InputError(
            "region, x and inside must be [..., m, d], [..., n, d] and [..., n], not "
            f"{[*points.shape]}, {[*samples.shape]} and {[*mask.shape]}."
        )
    return nearest_distance(points, samples, mask.bool())
