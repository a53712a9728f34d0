"""A function with no uncertainty of its own as a model, which takes Kriging's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.adapters.unbatched import Single
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.gp.model import KrigingModel
from gpsample_kernels import cached_with_graph


@dataclass(frozen=True)
class MeanOnly(Single):
    """The `function` was fitted to `x` [n, d] and `y` [n]. Kriging is, only if that is needed."""

    native: Any
    function: Callable[[Tensor], Tensor]
    x: Tensor
    y: Tensor
    conditioned: KrigingModel | None = None

    @cached_with_graph
    def kriging(self) -> KrigingModel:
        return self.conditioned or Kriging(window="auto").fit(
            self.x, self.y, warn=False, precise=False
        )

    def mean(self, x: Tensor) -> Tensor:
        return self.function(x)

    def noise_std(self, like: Tensor) -> Tensor:
        return self.kriging.noise_std

    def moments(self, x: Tensor) -> Prediction:
        return Prediction(self.mean(x), self.kriging.moments(x).std)

    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        return self.kriging.covariance(x, other)

    def condition(self, x: Tensor, y: Tensor) -> Single:
        return replace(self, conditioned=self.kriging.condition(x, y))
