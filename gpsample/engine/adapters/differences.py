"""A gradient by finite differences, for a function that is not written in torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample_kernels.autodiff import first_order

_STEP = 1e-6  # in the unit cube
_ONCE = "A function that is not written in torch has no second derivative."


def differenced(function: Callable[[Tensor], Tensor], unit: Tensor) -> Tensor:
    """Return `function` [...] at points [..., d] of the cube, with a gradient by differences."""
    return _Differenced.apply(first_order(unit, InputError(_ONCE)), function)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, unit: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        centre = unit.detach()[..., None, :]
        dim = unit.shape[-1]
        steps = _STEP * torch.eye(dim, dtype=unit.dtype, device=unit.device)
        # The function may be undefined beyond the bounds, so differences are one-sided there.
        above = (centre + steps).clamp_max(1)
        below = (centre - steps).clamp_min(0)
        values = function(torch.cat([centre, above, below], -2))
        value, higher, lower = values.split([1, dim, dim], -1)
        ctx.save_for_backward((higher - lower) / (above - below).diagonal(dim1=-2, dim2=-1))
        return value[..., 0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad[..., None] * ctx.saved_tensors[0], None
