"""A Kriging model as a torch module, to be trained, moved, compiled or exported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from gpsample.core.arrays import detached
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.record import FitRecord

_LEAST_NUGGET = 1e-300  # so that a nugget of 0 has a finite logarithm


class KrigingModule(nn.Module):
    """`module(x)` gives the mean and std [..., m] at `x` [..., m, d], as `predict` does.

    If it is trainable, its parameters are `log_lengthscale` and any others of the kernel,
    `log_nugget` and `log_process_std`, and each call factorises anew. A study's lengthscales are
    those of its unit cube, and σ is that of the warped output. The samples are buffers. These stay
    float64 whatever it is cast to, as does the work, and the results take the dtype of `x`.

    Args:
        model: The `KrigingModel`.
        trainable: Whether its hyperparameters become parameters.
    """

    def __init__(self, model: Any, trainable: bool) -> None:
        super().__init__()
        self.trainable = trainable
        record = detached(model.record)
        self._window = record.window
        self._columns: dict[str, list[int]] = {}  # of theta, that each kernel parameter stands for
        if trainable:
            self._register_hyperparameters(record)
            # Each call works these out from the parameters, so they need no buffers.
            record = replace(record, solution=None, nugget=None, variance=None, jitter=None)
        _map_by_name(self._register_copy, record)
        # The template gives the structure alone. Its tensors are replaced by the buffers.
        self._template = replace(model, record=record, home=None)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and std [..., m] at `x` [..., m, d]."""
        mean, std = self.model().predict(x)
        return mean.to(x.dtype), std.to(x.dtype)

    def log_likelihood(self) -> Tensor:
        """Return the log-likelihood [...] of the samples at the present hyperparameters."""
        return self.model().log_likelihood

    def model(self) -> Any:
        """Return the `KrigingModel` at the present hyperparameters, differentiable in them."""
        record = _map_by_name(lambda name, _: getattr(self, name), self._template.record)
        if self.trainable:
            record = self._at_present_hyperparameters(record)
        return replace(self._template, record=record)

    def _register_hyperparameters(self, record: FitRecord) -> None:
        self._columns = record.family.trainable(record.theta.shape[-1], record.dim)
        for name, columns in self._columns.items():
            self.register_parameter(name, nn.Parameter(record.theta[..., columns].clone()))
        self.log_nugget = nn.Parameter(record.nugget.clamp_min(_LEAST_NUGGET).log())
        self.log_process_std = nn.Parameter(record.process.sigma.log())
        self.level: Tensor | None
        self.register_buffer("level", record.median_level)

    def _register_copy(self, name: str, tensor: Tensor) -> Tensor:
        self.register_buffer(name, tensor.clone())
        return tensor

    def _at_present_hyperparameters(self, record: FitRecord) -> FitRecord:
        """The `record` with the values of this module's parameters, and factorised for them."""
        theta = record.theta
        for name, columns in self._columns.items():
            index = torch.tensor(columns, dtype=torch.long, device=theta.device)
            theta = theta.index_copy(-1, index, getattr(self, name).double())
        sigma = self.log_process_std.double().exp()
        record = replace(
            record,
            theta=theta,
            nugget=self.log_nugget.double().exp(),
            samples=replace(record.samples, sigma=sigma),
            variance=(sigma / record.samples.scale[..., 0]).square(),
        )
        record = record.refactorised(self._window)
        return record if self.level is None else record.with_level(self.level)

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the buffers, but never round them: Kriging's weights would lose all their digits."""

        def moved(tensor: Tensor) -> Tensor:
            changed = change(tensor)
            is_cast = changed.dtype != tensor.dtype
            if is_cast and any(tensor is buffer for buffer in self.buffers()):
                return tensor.to(changed.device)
            return changed

        return super()._apply(moved, recurse)


def _map_by_name(function: Callable[[str, Tensor], Tensor], value: Any, prefix: str = "") -> Any:
    """`value` with each tensor replaced by `function`(name, tensor).

    A tensor's name is its path through the named tuples and dataclasses, such as "samples_x".
    """
    if isinstance(value, Tensor):
        return function(prefix[:-1], value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        names = list(value._fields)
    elif hasattr(value, "__dataclass_fields__") and not isinstance(value, Kernel):
        names = list(value.__dataclass_fields__)
    else:
        return value
    parts = [_map_by_name(function, getattr(value, name), f"{prefix}{name}_") for name in names]
    return type(value)(*parts)
