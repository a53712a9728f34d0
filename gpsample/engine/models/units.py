"""A model as a user holds it: asked in the inputs' own units, with any array, on any device."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from gpsample.core import CPU, Delegate, Values, as_tensor, map_tensors
from gpsample.core.arrays import Prediction, Predictor, read_noise
from gpsample.core.delegation import reader
from gpsample.core.names import require_units, units_of
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.models.exportable import Exportable
from gpsample.engine.models.model import Composed, Model, Wrapper
from gpsample.engine.models.reading import read_pairs, read_points
from gpsample.engine.models.warps import NODES
from gpsample_kernels import chunk_rows, map_rows, transformed

T = TypeVar("T")


def _homed(member: Any) -> Any:
    """The inner model's property `member`, on the `home` device."""
    read = reader(f"inner.{member.fget.__name__}")
    return property(lambda self: self._at_home(read(self)), doc=member.__doc__)


class InUnits(Wrapper, Exportable):
    """Checks each query and maps it to the `inner` model. The answer goes to the query's device.

    Attributes:
        space: If set, `inner` is a model of its unit cube.
        home: Where answers without a query go, if not to the model's own device.
        output, units: The name of what it predicts, and the units of that and the inputs by name.
    """

    space: UserSpace | None
    home: torch.device | None
    output: str
    units: Mapping[str, str]

    # For inner loops, which work in the cube on the model's device.
    _inner = Delegate("inner")
    moments = _inner.method(Model.moments)
    rough_mean = _inner.method(Model.rough_mean)
    covariance_with = _inner.method(Model.covariance_with)
    covariance_around = _inner.method(Model.covariance_around)
    paths = _inner.method(Model.paths)
    unwarp = _inner.method(Model.unwarp)

    results, target_results = _homed(Model.results), _homed(Model.target_results)
    noise_std, largest_std = _homed(Model.noise_std), _homed(Model.largest_std)

    @property
    @abstractmethod
    def _dim(self) -> int:
        """The number of the inner model's inputs."""

    @abstractmethod
    def _around(self, inner: Model) -> Self:
        """This wrapper, around a conditioned `inner` model."""

    @property
    def predictor(self) -> Predictor:
        """The mean and std as a pure function of a float64 tensor [..., m, d] on the `device`."""
        inner = self.inner.latent.predictor
        if self.inner.warp is not None:
            inner = Composed(self.inner.warp.moments, inner)
        return inner if self.space is None else Composed(inner, self._to_unit)

    @property
    def in_cube(self) -> Model:
        """The `inner` model."""
        return self.inner

    def predict(self, x: Values) -> Prediction:
        """The mean and standard deviation [..., m] at `x` [..., m, d], differentiable in `x`.

        Under a warp the output is skewed, and `predict_median` gives its typical value.
        """
        return self._at(x, lambda at: self._unwarped(self.inner.latent.predict(at)))

    def expectation(self, x: Values) -> Prediction:
        """The same as `predict`."""
        return self.predict(x)

    def predict_mean(self, x: Values) -> Tensor:
        """The mean alone [..., m]. With no warp it costs n operations a point, and not n²."""
        if self.inner.warp is not None:
            return self.predict(x).mean
        return self._at(x, self.inner.predict_mean)

    def predict_median(self, x: Values) -> Tensor:
        """The median [..., m] at `x`, in n operations a point; at a jump, the likelier branch."""
        return self._at(x, self.inner.predict_median)

    def covariance(self, x: Values, other: Values | None = None) -> Tensor:
        """The posterior covariance [..., m, k] between `x` [..., m, d] and `other`, or itself."""
        theirs = None if other is None else self._read(other)
        return self._at(x, lambda ours: self._covariance(ours, theirs))

    def noise_at(self, x: Values) -> Tensor:
        """The std [..., m] of the noise in a new result at `x` [..., m, d]."""
        return self._at(x, self.inner.noise_at)

    def noise_of_results(self) -> Tensor:
        """The std [..., n] of the noise in each result that it was fitted to."""
        return self._at_home(self.inner.noise_of_results())

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Each sample as predicted from the others: mean and std [..., n], without the noise.

        Kriging leaves a design out with all its repeats, levels and derivatives. A masked sample
        gets NaN. So does an entry with too few, which is an error if `strict`. Under a window each
        sample costs a prediction, so it can pay to name the `rows` [..., m] that are wanted.
        """
        rows = None if rows is None else rows.to(self.device)
        return self._at_home(self._unwarped(self.inner.latent.loo(strict=strict, rows=rows)))

    def condition(self, x: Values, y: Values, noise: Values | None = None) -> Self:
        """The model that has also seen `x` [..., m, d] and `y` [..., m], for Kriging in O(n²m).

        The trend is estimated again; the kernel, the warp, the nugget and σ stay as they are.
        Kriging also takes the known std of each new result as `noise`.
        """
        x, y, _ = read_pairs(self._read(x), y, batch=self.batch_shape)
        if noise is not None:
            std = read_noise(noise, y.shape, y.device)
            return self._around(self.inner.condition_noisy(x, y, std))
        return self._around(self.inner.condition(x, y))

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        """`condition` on its own `mean` [..., m] at `x` in the cube, with no checks."""
        return self._around(self.inner.expecting(x.expand(*mean.shape, -1), mean))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        """The results `rows` [m], each as predicted with its whole group left out."""
        latent = self.inner.latent.loo_by_group(groups.to(self.device), rows.to(self.device))
        return None if latent is None else self._at_home(self._unwarped(latent))

    def in_units_of(
        self, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
    ) -> Self:
        """This model of the unit cube of `space`, as one of `output` in the inputs' own units."""
        names = {"output": output, "units": units}
        return replace(self, space=space, home=home_for(self.device), **names)  # type: ignore[type-var]

    def _unwarped(self, latent: Prediction) -> Prediction:
        """The output's mean and std [..., m], from the `latent` ones."""
        if (warp := self.inner.warp) is None:
            return latent
        rows = chunk_rows(latent.mean.shape[:-1].numel() * len(NODES), self.device)
        pairs = torch.stack([*latent], -1)
        return Prediction(
            *map_rows(lambda at: warp.moments(Prediction(*at.unbind(-1))), pairs, rows)
        )

    def _covariance(self, x: Tensor, other: Tensor | None) -> Tensor:
        latent, warp = self.inner.latent, self.inner.warp
        covariance = latent.covariance(x, other)
        if warp is None:
            return covariance
        ours = latent.predict(x)
        return warp.covariance(ours, ours if other is None else latent.predict(other), covariance)

    def _at(self, x: Values, work: Callable[[Tensor], T]) -> T:
        target, answer = x.device if isinstance(x, Tensor) else CPU, work(self._read(x))
        return answer if target == self.device else map_tensors(lambda t: t.to(target), answer)

    def _at_home(self, answer: T) -> T:
        return answer if self.home is None else map_tensors(lambda t: t.to(self.home), answer)

    def _read(self, x: Values) -> Tensor:
        if self.space is not None:
            if not transformed() or not isinstance(x, Tensor) or x.shape[-1:] != (self.space.dim,):
                require_units(self.units, units_of(x), "x")
                x = self.space.read(x, device=self.device, query=True)
            x = self._to_unit(torch.atleast_2d(as_tensor(x, "x", self.device)))
        x = as_tensor(x, "x", self.device)
        with_task = self.tasks > 1 and x.ndim > 1 and x.shape[-1] == self._dim + 1
        return read_points(x, self.batch_shape, self._dim + with_task)

    def _to_unit(self, x: Tensor) -> Tensor:
        assert self.space is not None
        unit = self.space.to_unit(x)
        return self.space.with_level(unit, x) if self.tasks > 1 else unit


@dataclass(frozen=True, eq=False, repr=False)
class OtherModel(InUnits):
    """Any model but Kriging, in so many `inputs`. The members of its own kind are passed on."""

    inner: Model
    inputs: int
    space: UserSpace | None = None
    home: torch.device | None = None
    output: str = "y"
    units: Mapping[str, str] = field(default_factory=dict)

    @property
    def _dim(self) -> int:
        return self.inputs

    def _around(self, inner: Model) -> Self:
        return replace(self, inner=inner)

    def __getitem__(self, index: Any) -> Self:
        return self._around(self.inner[index])

    def __repr__(self) -> str:
        return f"OtherModel({self.inner!r:.200})"

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "inner"), name)


def in_units(
    model: Model, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
) -> InUnits:
    """The `model` of the unit cube of `space`, for queries in the inputs' own units."""
    wrapped = model if isinstance(model, InUnits) else OtherModel(model, len(space.axes))
    return wrapped.in_units_of(space, output, units)


def home_for(device: torch.device) -> torch.device | None:
    """The `home` of a model on `device`, whose user's data is on the CPU."""
    return None if device == CPU else CPU
