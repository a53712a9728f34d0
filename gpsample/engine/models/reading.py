"""Checking the arrays that a user gives a model."""

import math

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, require_finite
from gpsample_kernels.autodiff import transformed
from gpsample_kernels.chunks import common_shape


def read_pairs(
    x: Tensor, y: Values, mask: Values | None = None, batch: tuple[int, ...] = ()
) -> tuple[Tensor, Tensor, Tensor]:
    """`x` [..., n, d], `y` [..., n] and `mask` [..., n], checked and broadcast to one batch."""
    y = torch.atleast_1d(as_tensor(y, "y", x.device))
    given = f"x has shape {list(x.shape)} and y has shape {list(y.shape)}"
    x = x.reshape(-1, 1) if x.ndim < 2 else x
    n = x.shape[-2]
    column = n > 1 or (y.shape[:-1] == x.shape[:-1] and mask is None)  # one sample is ambiguous
    if y.shape[-2:] == (n, 1) and y.ndim == x.ndim and column:
        y = y[..., 0]
    if x.numel() == 0 or y.numel() == 0:
        raise InputError(f"x and y must hold at least one sample, but {given}.")
    used = torch.ones_like(y) if mask is None else as_tensor(mask, "mask", x.device)
    try:
        shape = (*common_shape(x.shape[:-2], y.shape[:-1], batch), n)
    except ValueError:
        shape = ()
    if not shape or y.shape[-1] != n:
        raise InputError(f"x must be [..., n, d] and y must be [..., n], but {given}.")
    try:
        x, y, used = x.expand(*shape, -1), y.expand(shape), used.bool().expand(shape)
    except RuntimeError:
        raise InputError(f"mask must have y's shape {[*shape]}, not {[*used.shape]}.") from None
    sums = x.detach().sum(-1) + y.detach()
    if not (transformed() or math.isfinite((sums if mask is None else sums.where(used, 0)).sum())):
        for name, rows in ("x", x.detach()), ("y", y.detach()[..., None]):
            require_finite(rows.where(used[..., None], 0), name)
    return x, y, used


def read_points(x: Tensor, batch: tuple[int, ...], dim: int) -> Tensor:
    """`x` as points [..., m, d] at which to ask a model of this `batch` shape."""
    if x.ndim < 2 and (dim == 1 or x.numel() == dim):
        x = x.reshape(-1, dim)
    pairs = zip(reversed(x.shape[:-2]), reversed(batch), strict=False)
    if x.ndim < 2 or x.shape[-1] != dim or any(a != b and 1 not in (a, b) for a, b in pairs):
        wanted = ", ".join(map(str, [*batch, "m", dim]))
        raise InputError(f"x must have shape [{wanted}], or broadcast to it, not {[*x.shape]}.")
    require_finite(x, "x")
    return x
