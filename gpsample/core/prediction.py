"""What every model predicts."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Prediction(NamedTuple):
    """The mean and standard deviation [..., m] of the noise-free function."""

    mean: Tensor
    std: Tensor


Predictor = Callable[[Tensor], Prediction]
"""A pure function of points [..., m, d]: its state is frozen, and it checks and caches nothing."""
