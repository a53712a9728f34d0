"""Surrogates, as from other libraries, that are fitted and asked one batch entry at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core.arrays import Values, as_tensor
from gpsample.core.errors import InputError
from gpsample.models.kriging.data import read_pairs, read_points
from gpsample.models.placement import at_home, home_for, on_query_device
from gpsample.models.surrogate import Prediction
from gpsample.question.space import Space
from gpsample_kernels.chunks import map_rows

_ROWS, _FOLDS = 2048, 10


class Single(ABC):
    """One fitted model of the unit cube. `KrigingModel` documents the methods."""

    native: Any

    def mean(self, x: Tensor) -> Tensor:
        return self.moments(x).mean

    @abstractmethod
    def noise_std(self, like: Tensor) -> Tensor: ...
    @abstractmethod
    def moments(self, x: Tensor) -> Prediction: ...
    @abstractmethod
    def covariance(self, x: Tensor, other: Tensor) -> Tensor: ...
    @abstractmethod
    def condition(self, x: Tensor, y: Tensor) -> "Single": ...


@dataclass(frozen=True, eq=False)
class Unbatched:
    """An array of `Single` models that acts as one batched model."""

    entries: NDArray[np.object_]
    x: Tensor  # [..., n, d]: the samples
    y: Tensor  # [..., n]; NaN for those left out
    settings: "UnbatchedSurrogate"
    space: Space | None = None
    home: torch.device | None = None

    @property
    def device(self) -> torch.device:
        """Where it computes."""
        return self.x.device

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions."""
        return torch.Size(self.entries.shape)

    @property
    def native(self) -> Any:
        """The other library's own model, or the `Ratio`; in a study, of the unit cube."""
        return self.entries.item().native

    @property
    @at_home
    def noise_std(self) -> Tensor:
        """The noise [...] in one sample."""
        return self._stack(self._each(lambda entry, x: entry.noise_std(x), self.x))

    def moments(self, x: Tensor) -> Prediction:
        """The mean and std [..., m] at `x` [..., m, d] of the unit cube."""
        parts = self._each(lambda entry, x: entry.moments(x), x)
        return Prediction(*(self._stack([*field]) for field in zip(*parts, strict=True)))

    @on_query_device
    def predict(self, x: Values) -> Prediction:
        """The mean and std [..., m] at `x` [..., m, d]."""
        return Prediction(*map_rows(self.moments, self._read(x), _ROWS))

    @on_query_device
    def predict_mean(self, x: Values) -> Tensor:
        """The mean [..., m] alone."""

        def mean(chunk: Tensor) -> tuple[Tensor]:
            return (self._stack(self._each(lambda entry, x: entry.mean(x), chunk)),)

        return map_rows(mean, self._read(x), _ROWS)[0]

    @at_home
    def loo(self, *, strict: bool = True) -> Prediction:
        """Each sample [..., n] as predicted from nine tenths of them. Only the mean is known."""
        usable = self.y.isfinite()
        fold, mean = usable.cumsum(-1) % _FOLDS, torch.full_like(self.y, torch.nan)
        for held in range(_FOLDS):
            if (out := usable & (fold == held)).any():
                kept = (usable & ~out).where((usable & ~out).any(-1, True), usable)
                model = self.settings.fit(self.x, self.y, mask=kept)
                mean = model.predict_mean(self.x).where(out, mean)
        return Prediction(mean, torch.full_like(mean, torch.nan))

    @on_query_device
    def covariance(self, x: Values, other: Values | None = None) -> Tensor:
        """The posterior covariance [..., m, k] between `x` and `other`, or itself."""
        a = self._read(x)
        b = a if other is None else self._read(other)
        return self._stack(self._each(lambda entry, a, b: entry.covariance(a, b), a, b))

    def condition(self, x: Values, y: Values) -> Self:
        """The model that has also seen `x` [..., m, d] and `y` [..., m]."""
        x, y = self._read(x), as_tensor(y, "y", self.x.device)[..., None]
        entries = self._each(lambda entry, x, y: entry.condition(x, y[..., 0]), x, y)
        return replace(self, entries=np.array(entries).reshape(self.batch_shape))

    def in_units_of(self, space: Space) -> Self:
        """This model, for queries in the inputs' own units."""
        return replace(self, space=space, home=home_for(self.device))

    def __getitem__(self, index: Any) -> Self:
        entries = np.asarray(self.entries[index])
        return replace(self, entries=entries, x=self.x[index], y=self.y[index])

    def _read(self, x: Values) -> Tensor:
        if self.space is not None:
            return self.space.to_unit(self.space.read(x, device=self.x.device))
        return read_points(as_tensor(x, "x", self.x.device), self.batch_shape, self.x.shape[-1])

    def _each(self, function: Callable[..., Any], *matrices: Tensor) -> list[Any]:
        if not self.batch_shape:
            return [function(self.entries.item(), *matrices)]
        rows = (matrix.expand(*self.batch_shape, -1, -1).flatten(0, -3) for matrix in matrices)
        return [function(*arguments) for arguments in zip(self.entries.flat, *rows, strict=True)]

    def _stack(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).unflatten(0, self.batch_shape) if self.batch_shape else parts[0]


class UnbatchedSurrogate(ABC):
    """The settings of such a model."""

    @abstractmethod
    def fit_one(self, x: Tensor, y: Tensor) -> Single:
        """The model of `x` [n, d] and `y` [n]."""

    def fit(self, x: Values, y: Values, *, mask: Values | None = None, **_: Any) -> Unbatched:
        """A model for each entry of `y` [..., n], from the rows of `x` that `mask` keeps."""
        x, y, mask = read_pairs(as_tensor(x, "x").detach(), y, mask)
        if not mask.any(-1).all():
            raise InputError("mask must keep at least one sample in each batch entry.")
        entries = np.empty(y.shape[:-1], dtype=object)
        for index in np.ndindex(entries.shape):
            entries[index] = self.fit_one(x[index][mask[index]], y[index][mask[index]])
        return Unbatched(entries, x, y.where(mask, torch.nan), self)

    def fewest_samples(self, dim: int) -> int:
        """How many samples a fit needs."""
        return 2

    def for_unit_cube(self, space: Space) -> Self:
        """The same settings, which have no units."""
        return self
