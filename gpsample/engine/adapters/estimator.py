"""Any object with scikit-learn's `fit` and `predict` as a study's surrogate."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, as_tensor
from gpsample.engine.adapters.differences import differenced
from gpsample.engine.adapters.mean_only import MeanOnly, mean_and_std
from gpsample.engine.adapters.unbatched import SingleModel, UnbatchedSurrogate


@dataclass(frozen=True)
class EstimatorSurrogate(UnbatchedSurrogate):
    """Fits copies of `estimator` to NumPy arrays of the unit cube and of standardised outputs."""

    estimator: Any

    def fit_one(self, x: Tensor, y: Tensor) -> SingleModel:
        estimator = deepcopy(self.estimator)
        if hasattr(estimator, "get_params"):
            _seed(estimator)
        shift, scale = mean_and_std(y)
        estimator.fit(x.to(CPU, copy=True).numpy(), ((y - shift) / scale).to(CPU).numpy())
        return MeanOnly(native=estimator, function=_Mean(estimator, shift, scale), x=x, y=y)


def _seed(estimator: Any) -> None:
    """Set every `random_state` that is None to 0, or a fit would draw on NumPy's global state."""
    seeds = {
        name: 0
        for name, value in estimator.get_params().items()
        if value is None and name.endswith("random_state")
    }
    estimator.set_params(**seeds)


@dataclass(frozen=True)
class _Mean:
    """The estimator's prediction in the outputs' units, with a gradient by differences."""

    estimator: Any
    shift: float
    scale: float

    def __call__(self, x: Tensor) -> Tensor:
        return differenced(self._predict, x) if x.requires_grad else self._predict(x)

    def _predict(self, x: Tensor) -> Tensor:
        rows = x.detach().reshape(-1, x.shape[-1]).to(CPU, copy=True)
        if len(rows) == 0:
            return torch.empty_like(x[..., 0])
        values = as_tensor(self.estimator.predict(rows.numpy()), "A prediction", x.device)
        if values.numel() != len(rows):
            raise InputError(
                f"The surrogate's predict gave shape {list(values.shape)} for {len(rows)} points."
            )
        return self.shift + self.scale * values.reshape(x.shape[:-1])
