"""Any object with scikit-learn's `fit` and `predict` as a study's surrogate."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, as_tensor
from gpsample.engine.adapters.differences import differenced
from gpsample.engine.adapters.mean_only import MeanOnly
from gpsample.engine.adapters.unbatched import Single, UnbatchedSurrogate


@dataclass(frozen=True)
class EstimatorSurrogate(UnbatchedSurrogate):
    """Fits copies of `estimator` to NumPy arrays of the unit cube and of standardised outputs."""

    estimator: Any

    def fit_one(self, x: Tensor, y: Tensor) -> Single:
        native = deepcopy(self.estimator)
        if hasattr(native, "get_params"):  # or a fit would draw on NumPy's global generator
            unseeded = (k for k, v in native.get_params().items() if v is None)
            native.set_params(**{k: 0 for k in unseeded if k.endswith("random_state")})
        shift, scale = y.mean().item(), y.std(correction=0).item() or 1.0
        native.fit(x.to(CPU, copy=True).numpy(), ((y - shift) / scale).to(CPU).numpy())
        return MeanOnly(native, _Mean(native, shift, scale), x, y)


@dataclass(frozen=True)
class _Mean:
    """The estimator's prediction in the outputs' units, with a gradient by differences."""

    native: Any
    shift: float
    scale: float

    def __call__(self, x: Tensor) -> Tensor:
        return differenced(self._call, x) if x.requires_grad else self._call(x)

    def _call(self, x: Tensor) -> Tensor:
        rows = x.detach().reshape(-1, x.shape[-1]).to(CPU, copy=True)
        if len(rows) == 0:
            return torch.empty_like(x[..., 0])
        values = as_tensor(self.native.predict(rows.numpy()), "A prediction", x.device)
        if values.numel() != len(rows):
            raise InputError(
                f"The surrogate's predict gave shape {[*values.shape]} for {len(rows)} points."
            )
        return self.shift + self.scale * values.reshape(x.shape[:-1])
