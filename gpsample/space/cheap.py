"""A user's cheap function of the inputs, made differentiable whatever library it is written in."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, InputError, as_tensor
from gpsample.core.devices import devices_from
from gpsample.engine.adapters.differences import differenced
from gpsample.engine.data.cube import UserSpace
from gpsample_kernels import Stream


class InputMap(UserSpace, Protocol):
    """What a cheap function needs of a `Space`, which itself uses one for a prior mean."""

    def beyond(self, unit: Tensor) -> Tensor:
        """Return `from_unit` with no rounding, so that a point may lie outside the bounds."""


class Cheap:
    """Calls `function` on [m, d] points in the user's units, in the first way that it accepts.

    The ways are a tensor with autograd, on the study's device or another; a NumPy array; and a
    plain tensor. The last two get their gradient from central differences. Unless it is
    `bounded`, it is also asked at points beyond the bounds. If it may give `arrays`, `shape` is
    that of one point's.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        space: InputMap,
        device: torch.device,
        bounded: bool = True,
        arrays: bool = False,
    ) -> None:
        self.function, self.name, self.space, self.bounded = function, name, space, bounded
        self._arrays = arrays
        # More rows than inputs, so that a function of one point cannot pass by accident.
        stream = Stream.from_seeds(torch.tensor(0, device=device))
        trial = space.from_unit(stream.uniform(space.dim + 2, len(space.axes)))
        faults, devices = [], devices_from(device)
        ways = [*(("autograd", d) for d in devices), ("array", CPU)]
        for self._way, self._device in [*ways, *(("tensor", d) for d in devices_from(CPU))]:
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    values = self.at(trial.clone().requires_grad_())
                self.shape = (*values.shape[1:],)
                if values.requires_grad or self._way != "autograd":
                    return
            except Exception as fault:  # whatever it makes of the wrong kind of array
                faults.append(fault)
        raise InputError(
            f"The cheap function {name!r} must map [m, {space.dim}] inputs to [m] numbers, taking "
            f"input i as x[..., i], but it failed with {type(faults[0]).__name__}: {faults[0]}"
        )

    def at(self, x: Tensor) -> Tensor:
        """The values [...] at `x` [..., d] in the user's units."""
        rows = x.reshape(-1, x.shape[-1]).to(self._device, copy=True)
        if len(rows) == 0:
            return x[..., 0]
        given = rows if self._way == "autograd" else rows.detach()
        with np.errstate(all="ignore"):  # NaN is an answer here: it marks the point as unusable
            result = self.function(given.numpy() if self._way == "array" else given)
        values = as_tensor(result, f"The result of {self.name!r}", x.device)
        if self._arrays and values.shape[:1] == rows.shape[:1] and values.numel() > len(rows):
            return values.reshape(*x.shape[:-1], *values.shape[1:])
        if values.shape not in (rows.shape[:1], (len(rows), 1)):
            raise InputError(
                f"{self.name!r} gave shape {list(values.shape)} for {len(rows)} points."
            )
        return values.reshape(x.shape[:-1])

    def __call__(self, unit: Tensor) -> Tensor:
        """The values [...] at points of the unit cube, differentiably."""
        if self._way == "autograd" or not unit.requires_grad:
            return self.at(self.space.from_unit(unit) if self.bounded else self.space.beyond(unit))
        return differenced(self, unit)
