"""What a model predicts of k outputs at m points for b seeds, with the parts of a jump apart."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.models.model import Model


class Forecast(NamedTuple):
    """Normal variables [k, b, m]. For an output that does not jump, only the `first` counts.

    Attributes:
        first: The outputs, or their first branches.
        second: Their second branches; None if no output jumps.
        border: The latent function that is positive on the first branch; None likewise.
    """

    first: Prediction
    second: Prediction | None = None
    border: Prediction | None = None

    @classmethod
    def of(cls, model: Model, x: Tensor, with_std: bool = True) -> "Forecast":
        """Return the forecast at `x` [b, m, d], differentiably. A std that is not wanted is 0."""
        branched = model.branched
        if branched is None:
            return cls(_predicted(model, x, with_std))
        return cls(
            first=_predicted(branched.first, x, with_std),
            second=_predicted(branched.second, x, with_std),
            border=branched.border.moments(x),
        )


def _predicted(model: Model, x: Tensor, with_std: bool) -> Prediction:
    if with_std:
        return model.moments(x) if x.requires_grad else model.predict(x)
    mean = model.predict_mean(x)
    return Prediction(mean, torch.zeros_like(mean))
