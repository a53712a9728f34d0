"""How well a function or a region has been learnt. Leading dimensions are a batch.

`predicted` and `truth` are [..., m] at the same test points, which should be uniform in the space.
"""

import math
from collections.abc import Callable

from torch import Tensor

from gpsample.core import InputError, Values, as_tensor
from gpsample_kernels import nearest_distance
from gpsample_kernels.repeatable import kth_least

__all__ = ["f1", "fill_distance", "integrated_error", "nad", "recall", "rmse", "share_inside"]


def rmse(predicted: Values, truth: Values) -> Tensor:
    """Return the root of the mean squared error [...].

    Examples:
        >>> gs.metrics.rmse([1, 2, 3, 4], [1, 2, 3, 6]).item()
        1.0
    """
    predicted, truth = _as_tensors(predicted, truth)
    return (predicted - truth).square().mean(-1).sqrt()


def nad(predicted: Values, truth: Values) -> Tensor:
    """Return the largest error [...], over half the range of `truth` (Kulkarni 2006, eq. 5.1)."""
    predicted, truth = _as_tensors(predicted, truth)
    largest = (predicted - truth).abs().amax(-1)
    spread = truth.amax(-1) - truth.amin(-1)
    return (2 * largest / spread).where(largest != 0, 0)


def integrated_error(predicted: Values, truth: Values, volume: float = 1.0) -> Tensor:
    """Return the absolute error's integral [...] over a space of this `volume` (Kulkarni 2006)."""
    predicted, truth = _as_tensors(predicted, truth)
    return volume * (predicted - truth).abs().mean(-1)


ERRORS: dict[str, Callable[..., Tensor]] = {"rmse": rmse, "nad": nad, "ie": integrated_error}


def share_inside(inside: Values) -> Tensor:
    """Return the share [...] of the samples that are `inside` [..., n]."""
    return as_tensor(inside, "inside").mean(-1)


def recall(region: Values, x: Values, inside: Values, radius: float = 0.25) -> Tensor:
    """Return the share [...] of the region that lies within `radius` of a sample inside it.

    `region` [..., m, d] holds uniform points of the true region, `x` [..., n, d] the samples, and
    `inside` [..., n] says which of those are in it. Give both sets in the unit cube.
    """
    return (_distances(region, x, inside) <= radius).double().mean(-1)


def fill_distance(region: Values, x: Values, inside: Values, share: float = 1.0) -> Tensor:
    """Return the distance [...] within which this `share` of the region has a sample inside it.

    The other arguments are those of `recall`.
    """
    distances = _distances(region, x, inside)
    rank = max(1, math.ceil(share * distances.shape[-1]))
    return kth_least(distances, rank)


def f1(predicted: Values, truth: Values) -> Tensor:
    """Return the harmonic mean [...] of precision and recall, for two masks of what is inside.

    It is 1 if neither has anything inside.
    """
    predicted, truth = _as_tensors(predicted, truth)
    true_positives = (predicted * truth).sum(-1)
    return (2 * true_positives / (predicted + truth).sum(-1)).nan_to_num(1)


def _as_tensors(predicted: Values, truth: Values) -> tuple[Tensor, Tensor]:
    """Return both as tensors [..., m] on one device."""
    predicted = as_tensor(predicted, "predicted")
    truth = as_tensor(truth, "truth", predicted.device)
    if predicted.ndim == 0 or predicted.shape[-1:] != truth.shape[-1:] or predicted.shape[-1] == 0:
        raise InputError(
            f"predicted and truth must both be [..., m], not {list(predicted.shape)} and "
            f"{list(truth.shape)}."
        )
    return predicted, truth


def _distances(region: Values, x: Values, inside: Values) -> Tensor:
    """Return the distance [..., m] from each point of the `region` to the nearest sample inside."""
    samples = as_tensor(x, "x")
    points = as_tensor(region, "region and inside", samples.device)
    mask = as_tensor(inside, "region and inside", samples.device)
    agree = points.shape[-1:] == samples.shape[-1:] and mask.shape[-1:] == samples.shape[-2:-1]
    if not agree or points.ndim < 2 or points.shape[-2] == 0:
        raise InputError(
            "region, x and inside must be [..., m, d], [..., n, d] and [..., n], not "
            f"{list(points.shape)}, {list(samples.shape)} and {list(mask.shape)}."
        )
    return nearest_distance(points, samples, mask.bool())
