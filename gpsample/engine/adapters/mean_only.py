"""A model from a function that has no uncertainty, and so borrows Kriging's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.adapters.unbatched import SingleModel
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.gp.model import KrigingModel
from gpsample_kernels import cached_with_graph


@dataclass(frozen=True)
class MeanOnly(SingleModel):
    """The mean is a `function` that was fitted to `x` [n, d] and `y` [n]. All else is Kriging's.

    Attributes:
        conditioned: The Kriging model, once it has seen further results. The mean ignores those.
    """

    native: Any
    function: Callable[[Tensor], Tensor]
    x: Tensor
    y: Tensor
    conditioned: KrigingModel | None = None

    @cached_with_graph
    def kriging(self) -> KrigingModel:
        """The Kriging model of the same samples, which is fitted only if it is needed."""
        if self.conditioned is not None:
            return self.conditioned
        return Kriging(window="auto").fit(self.x, self.y, warn=False, precise=False)

    def mean(self, x: Tensor) -> Tensor:
        return self.function(x)

    def moments(self, x: Tensor) -> Prediction:
        return Prediction(self.mean(x), self.kriging.in_cube.moments(x).std)

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        return self.kriging.covariance(x, other)

    def noise_std(self, x: Tensor) -> Tensor:
        return self.kriging.noise_std

    def condition(self, x: Tensor, y: Tensor) -> SingleModel:
        return replace(self, conditioned=self.kriging.condition(x, y))


def mean_and_std(y: Tensor) -> tuple[float, float]:
    """Return the shift and the scale that standardise `y` [n]. A constant has a scale of 1."""
    return y.mean().item(), y.std(correction=0).item() or 1.0
