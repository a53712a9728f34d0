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

_CHUNK = 2048  # points that are predicted at once
_FOLDS = 10  # of the cross-validation


class SingleModel(ABC):
    """One fitted model of the unit cube, with no batch dimensions.

    Attributes:
        native: The other library's model.
    """

    native: Any

    @property
    def members(self) -> "list[SingleModel] | None":
        """The models of which it is an equal mixture, if it is an ensemble."""
        return None

    def mean(self, x: Tensor) -> Tensor:
        """Return the mean [..., m] at `x` [..., m, d]."""
        return self.moments(x).mean

    @abstractmethod
    def moments(self, x: Tensor) -> Prediction:
        """Return the mean and std [..., m] at `x` [..., m, d]."""

    @abstractmethod
    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        """Return the covariance [..., m, k] between `x` [..., m, d] and `other` [..., k, d]."""

    @abstractmethod
    def noise_std(self, x: Tensor) -> Tensor:
        """Return the std [] of the noise in one result. `x` [n, d] has points to ask it at."""

    @abstractmethod
    def condition(self, x: Tensor, y: Tensor) -> "SingleModel":
        """Return the model that has also seen `y` [m] at `x` [m, d]."""


@dataclass(frozen=True, eq=False)
class Unbatched(Model):
    """An array of `SingleModel`s that acts as one batched model.

    Attributes:
        entries: The models, in the batch's shape.
        x: [..., n, d], the samples.
        y: [..., n], their results; NaN for those left out.
        settings: What fitted them, and fits the folds of a cross-validation.
        refused: A zero that is added to every answer, whose derivative in the samples is an error.
    """

    entries: NDArray[np.object_]
    x: Tensor
    y: Tensor
    settings: "UnbatchedSurrogate"
    refused: Tensor | None = None

    @property
    def native(self) -> Any:
        """The other library's model, or the `Ratio`. In a study it is of the unit cube."""
        return self.entries.item().native

    @property
    def results(self) -> Tensor:
        return self.y

    @property
    def members(self) -> Model | None:
        by_entry = [entry.members for entry in self.entries.flatten().tolist()]
        if by_entry[0] is None:
            return None
        entries = np.array(by_entry, dtype=object).reshape(*self.entries.shape, -1)
        x = self.x.unsqueeze(-3).expand(*entries.shape, -1, -1)
        return replace(self, entries=entries, x=x, y=self.y.unsqueeze(-2).expand(x.shape[:-1]))

    @property
    def noise_std(self) -> Tensor:
        return self._stacked(lambda entry, x: entry.noise_std(x), self.x)

    def moments(self, x: Tensor) -> Prediction:
        mean_and_std = self._stacked(lambda entry, x: torch.stack(entry.moments(x), -1), x)
        return Prediction(*mean_and_std.unbind(-1))

    def predict_mean(self, x: Tensor) -> Tensor:
        def mean(chunk: Tensor) -> tuple[Tensor]:
            return (self._stacked(lambda entry, x: entry.mean(x), chunk),)

        return map_rows(mean, x, _CHUNK)[0]

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        other = x if other is None else other
        return self._stacked(lambda entry, a, b: entry.covariance(a, b), x, other)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        entries = self._map(lambda entry, x, y: entry.condition(x, y[..., 0]), x, y[..., None])
        return replace(self, entries=entries)

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Return the means of a ten-fold cross-validation in its place, and NaN for the stds."""
        return self._cross_validated(groups=self.y.isfinite().cumsum(-1), rows=rows)

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction:
        return self._cross_validated(groups, rows)

    def __getitem__(self, index: Any) -> Self:
        places = torch.arange(self.entries.size, device=self.y.device).view(self.entries.shape)
        picked = places[index]
        entries = self.entries.flatten()[picked.flatten().tolist()].reshape(picked.shape)
        return replace(self, entries=entries, x=self.x[index], y=self.y[index])

    def _cross_validated(self, groups: Tensor, rows: Tensor | None) -> Prediction:
        """The results `rows`, each predicted by a fit without the fold that its group is in."""
        used = self.y.isfinite()
        folds = groups % _FOLDS
        mean = torch.full_like(self.y, torch.nan)
        for fold in range(_FOLDS):
            held_out = used & (folds == fold)
            if not held_out.any():
                continue
            training = used & ~held_out
            training = training.where(training.any(-1, keepdim=True), used)  # a fit needs a sample
            model = self.settings.fit(self.x, self.y, mask=training)
            mean = model.predict_mean(self.x).where(held_out, mean)
        if rows is not None:
            mean = mean.gather(-1, rows.expand(*self.batch_shape, -1))
        return Prediction(mean, torch.full_like(mean, torch.nan))

    def _map(self, function: Callable[..., Any], *matrices: Tensor) -> NDArray[np.object_]:
        """What `function` gives for each entry and its matrices, which broadcast with the batch.

        A model with no batch dimensions gets the matrices whole.
        """
        leading = [matrix.shape[:-2] for matrix in matrices] if self.batch_shape else []
        shape = np.broadcast_shapes(self.batch_shape, *leading)
        results = np.empty(shape, dtype=object)
        for index, entry in np.ndenumerate(np.broadcast_to(self.entries, shape)):
            of_entry = [m.expand(*shape, -1, -1)[index] for m in matrices] if shape else matrices
            results[index] = function(entry, *of_entry)
        return results

    def _stacked(self, function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        """`_map` of a `function` that gives tensors, as one tensor."""
        parts = self._map(function, *matrices)
        if parts.shape:
            stacked = torch.stack(parts.flatten().tolist()).unflatten(0, parts.shape)
        else:
            stacked = parts.item()
        return stacked if self.refused is None else stacked + self.refused


class UnbatchedSurrogate(Surrogate):
    """A surrogate that fits one output of one seed at a time."""

    @abstractmethod
    def fit_one(self, x: Tensor, y: Tensor) -> SingleModel:
        """Return the model of `x` [n, d] and `y` [n]."""

    def fit(self, x: Values, y: Values, *, mask: Values | None = None, **_: Any) -> OtherModel:
        """Return a model of each entry of `y` [..., n], from the rows of `x` that `mask` keeps."""
        x, y, used = read_pairs(as_tensor(x, "x"), y, mask)
        if not used.any(-1).all():
            raise InputError("mask must keep at least one sample in each batch entry.")
        refused = None
        if tracked(x, y):
            error = InputError(f"{type(self).__name__} has no derivative in its data; detach them.")
            refused = refusal(error, x, y)
        x = x.detach()
        y = y.detach()

        entries = np.empty(y.shape[:-1], dtype=object)
        for index in np.ndindex(entries.shape):
            entries[index] = self.fit_one(x[index][used[index]], y[index][used[index]])
        model = Unbatched(entries, x=x, y=y.where(used, torch.nan), settings=self, refused=refused)
        return OtherModel(model, inputs=x.shape[-1])

    def learn(self, data: Dataset, hints: Hints) -> Model:
        """Return a model of each output and seed of a study's dataset."""
        return self.fit(data.x, data.outputs, mask=data.outputs.isfinite())
