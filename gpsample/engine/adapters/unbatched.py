"""Surrogates, as from other libraries, that are fitted and asked one batch entry at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import InputError, Prediction, Values, as_tensor
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.models.model import Model
from gpsample.engine.models.reading import read_pairs
from gpsample.engine.models.surrogate import Hints, Surrogate
from gpsample.engine.models.units import OtherModel
from gpsample_kernels import map_rows
from gpsample_kernels.autodiff import refusal, tracked

_ROWS, _FOLDS = 2048, 10


class Single(ABC):
    """One fitted model of the unit cube. Its methods mean what those of `Model` do."""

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
class Unbatched(Model):
    """An array of `Single` models that acts as one batched model."""

    entries: NDArray[np.object_]
    x: Tensor  # [..., n, d]: the samples
    y: Tensor  # [..., n]; NaN for those left out
    settings: "UnbatchedSurrogate"
    refused: Tensor | None = None  # a zero, whose derivative in the samples is an error

    @property
    def native(self) -> Any:
        """The other library's own model, or the `Ratio`; in a study, of the unit cube."""
        return self.entries.item().native

    @property
    def results(self) -> Tensor:
        return self.y

    @property
    def noise_std(self) -> Tensor:
        return self._stacked(lambda entry, x: entry.noise_std(x), self.x)

    def moments(self, x: Tensor) -> Prediction:
        both = self._stacked(lambda entry, x: torch.stack(entry.moments(x), -1), x)
        return Prediction(*both.unbind(-1))

    def predict_mean(self, x: Tensor) -> Tensor:
        def mean(chunk: Tensor) -> tuple[Tensor]:
            return (self._stacked(lambda entry, x: entry.mean(x), chunk),)

        return map_rows(mean, x, _ROWS)[0]

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Ten-fold cross-validation stands in for leave-one-out. Only the mean is known."""
        return self._held_out(self.y.isfinite().cumsum(-1), rows)

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction:
        return self._held_out(groups, rows)

    def _held_out(self, groups: Tensor, rows: Tensor | None) -> Prediction:
        usable, fold, mean = self.y.isfinite(), groups % _FOLDS, torch.full_like(self.y, torch.nan)
        for held in range(_FOLDS):
            if (out := usable & (fold == held)).any():
                kept = (usable & ~out).where((usable & ~out).any(-1, True), usable)
                model = self.settings.fit(self.x, self.y, mask=kept)
                mean = model.predict_mean(self.x).where(out, mean)
        mean = mean if rows is None else mean.gather(-1, rows.expand(*self.batch_shape, -1))
        return Prediction(mean, torch.full_like(mean, torch.nan))

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        ends = x, x if other is None else other
        return self._stacked(lambda entry, a, b: entry.covariance(a, b), *ends)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        entries = self._each(lambda entry, x, y: entry.condition(x, y[..., 0]), x, y[..., None])
        return replace(self, entries=entries)

    def __getitem__(self, index: Any) -> Self:
        entries = np.asarray(self.entries[index])
        return replace(self, entries=entries, x=self.x[index], y=self.y[index])

    def _each(self, function: Callable[..., Any], *matrices: Tensor) -> NDArray[np.object_]:
        """What `function` gives for each entry and its matrices, which broadcast with the batch."""
        leading = [matrix.shape[:-2] for matrix in matrices] if self.batch_shape else []
        found = np.empty(shape := np.broadcast_shapes(self.batch_shape, *leading), dtype=object)
        for index, entry in np.ndenumerate(np.broadcast_to(self.entries, shape)):
            own = [m.expand(*shape, -1, -1)[index] for m in matrices] if shape else matrices
            found[index] = function(entry, *own)
        return found

    def _stacked(self, function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        parts = self._each(function, *matrices)
        found = (
            torch.stack([*parts.flat]).unflatten(0, parts.shape) if parts.shape else parts.item()
        )
        return found if self.refused is None else found + self.refused


class UnbatchedSurrogate(Surrogate):
    """A surrogate that fits one output of one seed at a time."""

    @abstractmethod
    def fit_one(self, x: Tensor, y: Tensor) -> Single:
        """The model of `x` [n, d] and `y` [n]."""

    def fit(self, x: Values, y: Values, *, mask: Values | None = None, **_: Any) -> OtherModel:
        """A model for each entry of `y` [..., n], from the rows of `x` that `mask` keeps."""
        x, y, mask = read_pairs(as_tensor(x, "x"), y, mask)
        error = InputError(f"{type(self).__name__} has no derivative in its data; detach them.")
        zero, x, y = refusal(error, x, y) if tracked(x, y) else None, x.detach(), y.detach()
        if not mask.any(-1).all():
            raise InputError("mask must keep at least one sample in each batch entry.")
        entries = np.empty(y.shape[:-1], dtype=object)
        for index in np.ndindex(entries.shape):
            entries[index] = self.fit_one(x[index][mask[index]], y[index][mask[index]])
        return OtherModel(Unbatched(entries, x, y.where(mask, torch.nan), self, zero), x.shape[-1])

    def learn(self, data: Dataset, hints: Hints) -> Model:
        """The models of a study's dataset."""
        return self.fit(data.x, data.outputs, mask=data.outputs.isfinite())
