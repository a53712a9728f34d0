"""Criteria for finding the inputs whose output lies between two limits."""

from torch import Tensor

from gpsample.engine.acquisition.normal import log_within


def log_gpoi(mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """log P(low ≤ Y ≤ high): the generalised probability of improvement (Couckuyt et al. 2010).

    It returns that logarithm, in the shape to which the arguments broadcast. Either limit may be
    infinite.
    """
    return log_within(mean, std, low, high)


def straddle(mean: Tensor, std: Tensor, low: Tensor, high: Tensor, b: float = 1.96) -> Tensor:
    """bσ − |ŷ − T| for the nearer limit T: large where it is unclear which side a point is on.

    This is the criterion of Bryan et al. (2005). It returns that score, in the shape to which the
    arguments broadcast. Either limit may be infinite.
    """
    return b * std - (low - mean).maximum(mean - high).abs()
