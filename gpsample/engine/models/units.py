"""A model as a user holds it: asked in the inputs' own units, with any array, on any device.

`InUnits` is that front, and has only what a user needs. `InUnitsAsModel` adds the rest of `Model`,
for the search.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from gpsample.core import CPU, Delegate, Values, as_tensor, map_tensors
from gpsample.core.arrays import Prediction, Predictor, read_noise
from gpsample.core.names import require_units, units_of
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.models.exportable import Exportable
from gpsample.engine.models.model import Composed, Model, WarmStart
from gpsample.engine.models.reading import read_pairs, read_points
from gpsample.engine.models.warps import NODES
from gpsample_kernels import chunk_rows, map_rows, transformed

T = TypeVar("T")


class InUnits(Exportable, ABC):
    """Checks each query, asks the model `in_cube`, and answers on the query's device.

    Under a warp it gives the output's true mean and std, which the model within does not.

    Attributes:
        space: If set, the model within is of its unit cube.
        home: The device for answers that have no query, if that is not the model's own.
        output: The name of what it predicts.
        units: The units of the output and of the inputs, by name.
    """

    space: UserSpace | None
    home: torch.device | None
    output: str
    units: Mapping[str, str]

    @property
    @abstractmethod
    def in_cube(self) -> Model:
        """The `Model` within, which checks no query."""

    @abstractmethod
    def in_units_of(
        self, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
    ) -> "InUnits":
        """Return this model of the cube of `space`, as one of `output` in the inputs' units."""

    @abstractmethod
    def __getitem__(self, index: Any) -> Self:
        """Return some entries of a batched model."""

    @property
    @abstractmethod
    def _dim(self) -> int:
        """The number of inputs of the model within, not counting a task."""

    @abstractmethod
    def _around(self, conditioned: Model) -> Self:
        """This front, with the `conditioned` model within."""

    @abstractmethod
    def _as_model(self) -> Model:
        """This front, with all the members of a `Model`."""

    # The model and its data

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written `...` in every shape."""
        return self.in_cube.batch_shape

    @property
    def device(self) -> torch.device:
        """The device on which it computes."""
        return self.in_cube.device

    @property
    def window(self) -> int | None:
        """The number of samples that each prediction is made from; None if it is from all."""
        return self.in_cube.window

    @property
    def results(self) -> Tensor:
        """The outputs [..., n] that it was fitted to; NaN where one was left out."""
        return self._at_home(self.in_cube.results)

    # Predictions

    def predict(self, x: Values) -> Prediction:
        """Return the mean and the std [..., m] at `x` [..., m, d], differentiable in `x`.

        Under a warp the output is skewed, and `predict_median` gives its typical value.
        """
        return self._answer(x, lambda points: self._unwarped(self.in_cube.latent.predict(points)))

    def expectation(self, x: Values) -> Prediction:
        """Return the mean and the std [..., m], exactly as `predict` does."""
        return self.predict(x)

    def predict_mean(self, x: Values) -> Tensor:
        """Return the mean alone [..., m]. With no warp it costs n operations a point, not n²."""
        if self.in_cube.warp is not None:
            return self.predict(x).mean
        return self._answer(x, self.in_cube.predict_mean)

    def predict_median(self, x: Values) -> Tensor:
        """Return the median [..., m], in n operations a point; at a jump, the likelier branch."""
        return self._answer(x, self.in_cube.predict_median)

    def covariance(self, x: Values, other: Values | None = None) -> Tensor:
        """Return the covariance [..., m, k] of `x` with `other` [..., k, d], or with itself."""
        other_points = None if other is None else self._read(other)
        return self._answer(x, lambda points: self._covariance(points, other_points))

    @property
    def predictor(self) -> Predictor:
        """A pure function from a float64 tensor [..., m, d] on the `device` to the mean and std."""
        predictor = self.in_cube.latent.predictor
        if self.in_cube.warp is not None:
            predictor = Composed(self.in_cube.warp.moments, predictor)
        return predictor if self.space is None else Composed(predictor, self._to_unit)

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Return each sample's noise-free mean and std [..., n], as predicted from the others.

        Kriging leaves a design out with all its repeats, levels and derivatives. A masked sample
        gets NaN. So does an entry with too few, which is an error if `strict`. Under a window each
        sample costs a prediction, so it can pay to name the `rows` [..., m] that are wanted.
        """
        if rows is not None:
            rows = rows.to(self.device)
        latent = self.in_cube.latent.loo(strict=strict, rows=rows)
        return self._at_home(self._unwarped(latent))

    def condition(self, x: Values, y: Values, noise: Values | None = None) -> Self:
        """Return the model that has also seen `y` [..., m] at `x` [..., m, d].

        Kriging takes O(n²m) for that. It estimates the trend again, and keeps the kernel, the warp,
        the nugget and σ. It also takes the known std of each new result as `noise`.
        """
        x, y, _ = read_pairs(self._read(x), y, batch=self.batch_shape)
        if noise is None:
            return self._around(self.in_cube.condition(x, y))
        std = read_noise(noise, y.shape, y.device)
        return self._around(self.in_cube.condition_noisy(x, y, std))

    # The noise

    @property
    def noise_std(self) -> Tensor:
        """The std [...] of the noise in one result of the last fidelity; its RMS, if it varies."""
        return self._at_home(self.in_cube.noise_std)

    def noise_at(self, x: Values) -> Tensor:
        """Return the std [..., m] of the noise in a new result at `x` [..., m, d]."""
        return self._answer(x, self.in_cube.noise_at)

    def noise_of_results(self) -> Tensor:
        """Return the std [..., n] of the noise in each result that it was fitted to."""
        return self._at_home(self.in_cube.noise_of_results())

    # From the latent values to the outputs

    def _unwarped(self, latent: Prediction) -> Prediction:
        """The output's mean and std [..., m], from the `latent` ones."""
        warp = self.in_cube.warp
        if warp is None:
            return latent

        def moments(chunk: Tensor) -> Prediction:
            return warp.moments(Prediction(*chunk.unbind(-1)))

        # The moments are by quadrature, which takes a value at every node for each point.
        chunk_size = chunk_rows(latent.mean.shape[:-1].numel() * len(NODES), self.device)
        return Prediction(*map_rows(moments, torch.stack(latent, -1), chunk_size))

    def _covariance(self, x: Tensor, other: Tensor | None) -> Tensor:
        """The output's covariance [..., m, k] between points that have been read."""
        latent = self.in_cube.latent
        warp = self.in_cube.warp
        covariance = latent.covariance(x, other)
        if warp is None:
            return covariance
        at_x = latent.predict(x)
        at_other = at_x if other is None else latent.predict(other)
        return warp.covariance(at_x, at_other, covariance)

    # From the user's arrays and devices to the model's, and back

    def _answer(self, x: Values, function: Callable[[Tensor], T]) -> T:
        """What `function` gives for the query `x` once it is read, on the device of `x`."""
        query_device = x.device if isinstance(x, Tensor) else CPU
        answer = function(self._read(x))
        if query_device == self.device:
            return answer
        return map_tensors(lambda tensor: tensor.to(query_device), answer)

    def _at_home(self, answer: T) -> T:
        if self.home is None:
            return answer
        return map_tensors(lambda tensor: tensor.to(self.home), answer)

    def _read(self, x: Values) -> Tensor:
        """The query `x`, checked, as the points [..., m, d] that the model within takes."""
        model = self.in_cube
        device = model.device
        if self.space is not None:
            # The space's checks look at the values, which a transform does not allow.
            has_all_columns = isinstance(x, Tensor) and x.shape[-1:] == (self.space.dim,)
            if not (has_all_columns and transformed()):
                require_units(self.units, units_of(x), "x")
                x = self.space.read(x, device=device, query=True)
            x = self._to_unit(torch.atleast_2d(as_tensor(x, "x", device)))
        x = as_tensor(x, "x", device)
        dim = self._dim
        has_task_column = model.tasks > 1 and x.ndim > 1 and x.shape[-1] == dim + 1
        return read_points(x, model.batch_shape, dim + 1 if has_task_column else dim)

    def _to_unit(self, x: Tensor) -> Tensor:
        assert self.space is not None
        unit = self.space.to_unit(x)
        return self.space.with_level(unit, x) if self.in_cube.tasks > 1 else unit


class InUnitsAsModel(InUnits, Model):
    """A front that has the rest of `Model` too, so that the search can use it.

    Those further members take points in the cube and on the model's device, with no checks.
    """

    _within = Delegate("in_cube")
    branched = _within.value(Model.branched)
    members = _within.value(Model.members)
    tasks = _within.value(Model.tasks)
    has_side_data = _within.value(Model.has_side_data)
    replicated = _within.value(Model.replicated)
    prior_std = _within.value(Model.prior_std)
    moments = _within.method(Model.moments)
    moments_again = _within.method(Model.moments_again)
    rough_mean = _within.method(Model.rough_mean)
    joint = _within.method(Model.joint)
    covariance_with = _within.method(Model.covariance_with)
    covariance_around = _within.method(Model.covariance_around)
    paths = _within.method(Model.paths)
    unwarp = _within.method(Model.unwarp)

    @property
    def warm_start(self) -> WarmStart | None:
        return self.in_cube.warm_start

    @property
    def target_results(self) -> Tensor:
        return self._at_home(self.in_cube.target_results)

    @property
    def largest_std(self) -> Tensor:
        return self._at_home(self.in_cube.largest_std)

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        return self._around(self.in_cube.expecting(x.expand(*mean.shape, -1), mean))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        latent = self.in_cube.latent.loo_by_group(groups.to(self.device), rows.to(self.device))
        return None if latent is None else self._at_home(self._unwarped(latent))

    def _as_model(self) -> Model:
        return self


@dataclass(frozen=True, eq=False, repr=False)
class OtherModel(InUnitsAsModel):
    """The front of any `inner` model but Kriging, which has so many `inputs`.

    The members of that model's own kind, such as `native`, are passed on.
    """

    inner: Model
    inputs: int
    space: UserSpace | None = None
    home: torch.device | None = None
    output: str = "y"
    units: Mapping[str, str] = field(default_factory=dict)

    @property
    def in_cube(self) -> Model:
        return self.inner

    def in_units_of(
        self, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
    ) -> "OtherModel":
        return replace(self, space=space, home=home_for(self.device), output=output, units=units)

    @property
    def _dim(self) -> int:
        return self.inputs

    def _around(self, conditioned: Model) -> Self:
        return replace(self, inner=conditioned)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, inner=self.inner[index])

    def __repr__(self) -> str:
        return f"OtherModel({self.inner!r:.200})"

    def __getattr__(self, name: str) -> Any:
        # While it is being unpickled there is no `inner`, and `self.inner` would call this again.
        return getattr(object.__getattribute__(self, "inner"), name)


def in_units(
    model: Model, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
) -> InUnits:
    """Return the `model` of the unit cube of `space`, for queries in the inputs' own units."""
    front = model if isinstance(model, InUnits) else OtherModel(model, len(space.axes))
    return front.in_units_of(space, output, units)


def as_model(model: InUnits | Model) -> Model:
    """Return `model` with every member of a `Model`, some of which a user's front lacks."""
    return model if isinstance(model, Model) else model._as_model()


def home_for(device: torch.device) -> torch.device | None:
    """Return the `home` of a model on `device`, whose user's data is on the CPU."""
    return None if device == CPU else CPU
