"""Criteria for finding the inputs whose output lies between two limits."""

from torch import Tensor

from gpsample.criteria.normal import log_between, standardise


def log_gpoi(mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """log P(low ≤ Y ≤ high): the generalised probability of improvement (Couckuyt et al. 2010).

    The arguments broadcast, and either limit may be infinite.
    """
    return log_between(standardise(low - mean, std), standardise(high - mean, std))
