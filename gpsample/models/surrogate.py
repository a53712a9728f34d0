"""What studies and strategies need of a model, so that Kriging is not the only kind."""

from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

from torch import Size, Tensor

from gpsample.core.arrays import Values
from gpsample.question.space import Space


class Prediction(NamedTuple):
    """The mean and standard deviation [..., m] of the noise-free function."""

    mean: Tensor
    std: Tensor


class Model(Protocol):
    """A fitted surrogate with leading batch dimensions. `KrigingModel` documents the methods."""

    @property
    def batch_shape(self) -> Size: ...
    @property
    def noise_std(self) -> Tensor: ...
    def predict(self, x: Values) -> Prediction: ...
    def predict_mean(self, x: Values) -> Tensor: ...
    def moments(self, x: Tensor) -> Prediction: ...
    def covariance(self, x: Values, other: Values | None = None) -> Tensor: ...
    def loo(self, *, strict: bool = True) -> Prediction: ...
    def condition(self, x: Values, y: Values) -> Self: ...
    def in_units_of(self, space: Space) -> Self: ...
    def __getitem__(self, index: Any) -> Self: ...


@runtime_checkable
class Surrogate(Protocol):
    """The settings of a model. `Kriging` documents the methods."""

    def fit(
        self,
        x: Tensor,
        y: Tensor,
        *,
        mask: Tensor,
        start: Any,
        optimize: bool,
        restart: bool,
        warn: bool,
    ) -> Model: ...
    def fewest_samples(self, dim: int) -> int: ...
    def for_unit_cube(self, space: Space) -> Self: ...
