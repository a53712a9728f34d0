"""A user's cheap function of the inputs, made differentiable whatever library it is written in."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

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


class _Convention(NamedTuple):
    """How a function is given its points: as a tensor with autograd, an array or a plain tensor."""

    kind: Literal["autograd", "array", "tensor"]
    device: torch.device


class Cheap:
    """Calls `function` on [m, d] points in the user's units, in the first way that it accepts.

    The ways are a tensor with autograd, on the study's device or another; a NumPy array; and a
    plain tensor. The last two get their gradient from central differences.

    Args:
        bounded: If false, it is also asked at points beyond the bounds.
        arrays: Whether it may give an array for each point, and not just a number.

    Attributes:
        shape: That of its value at one point.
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
        self.function = function
        self.name = name
        self.space = space
        self.bounded = bounded
        self._arrays = arrays
        self._convention, self.shape = self._find_convention(device)

    def __call__(self, unit: Tensor) -> Tensor:
        """Return the values [...] at points [..., a] of the unit cube, differentiably."""
        if unit.requires_grad and self._convention.kind != "autograd":
            return differenced(self, unit)
        return self.at(self.space.from_unit(unit) if self.bounded else self.space.beyond(unit))

    def at(self, x: Tensor) -> Tensor:
        """Return the values [...] at `x` [..., d] in the user's units."""
        return self._evaluate(x, self._convention)

    def _find_convention(self, device: torch.device) -> tuple[_Convention, tuple[int, ...]]:
        """The first convention that works on some trial points, and the shape of one value."""
        stream = Stream.from_seeds(torch.tensor(0, device=device))
        # More rows than inputs, so that a function of one point cannot pass by accident.
        trial = self.space.from_unit(stream.uniform(self.space.dim + 2, len(self.space.axes)))
        conventions = [
            *(_Convention("autograd", other) for other in devices_from(device)),
            _Convention("array", CPU),
            *(_Convention("tensor", other) for other in devices_from(CPU)),
        ]
        faults = []
        for convention in conventions:
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    values = self._evaluate(trial.clone().requires_grad_(), convention)
            except Exception as fault:  # whatever it makes of the wrong kind of array
                faults.append(fault)
                continue
            if values.requires_grad or convention.kind != "autograd":
                return convention, tuple(values.shape[1:])
        raise InputError(
            f"The cheap function {self.name!r} must map [m, {self.space.dim}] inputs to [m] "
            "numbers, taking input i as x[..., i], but it failed with "
            f"{type(faults[0]).__name__}: {faults[0]}"
        )

    def _evaluate(self, x: Tensor, convention: _Convention) -> Tensor:
        # A copy, since the function may change what it is given.
        rows = x.reshape(-1, x.shape[-1]).to(convention.device, copy=True)
        count = len(rows)
        if count == 0:
            return x[..., 0]
        if convention.kind != "autograd":
            rows = rows.detach()
        with np.errstate(all="ignore"):  # NaN is an answer here: it marks the point as unusable
            result = self.function(rows.numpy() if convention.kind == "array" else rows)
        values = as_tensor(result, f"The result of {self.name!r}", x.device)
        if self._arrays and values.shape[:1] == (count,) and values.numel() > count:
            return values.reshape(*x.shape[:-1], *values.shape[1:])
        if values.shape not in ((count,), (count, 1)):
            raise InputError(f"{self.name!r} gave shape {list(values.shape)} for {count} points.")
        return values.reshape(x.shape[:-1])
