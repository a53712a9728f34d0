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
    """Return `x` [..., n, d], `y` [..., n] and `mask` [..., n], checked and in one batch shape.

    That shape is broadcast with `batch` too. `x` may be a vector of one input, and `y` a column.
    """
    y = torch.atleast_1d(as_tensor(y, "y", x.device))
    given = f"x has shape {list(x.shape)} and y has shape {list(y.shape)}"
    if x.ndim < 2:
        x = x.reshape(-1, 1)
    n = x.shape[-2]
    if y.shape[-2:] == (n, 1) and y.ndim == x.ndim:
        # With one sample, that shape could also be a batch of one.
        is_column = n > 1 or (y.shape[:-1] == x.shape[:-1] and mask is None)
        y = y[..., 0] if is_column else y
    if x.numel() == 0 or y.numel() == 0:
        raise InputError(f"x and y must hold at least one sample, but {given}.")
    used = torch.ones_like(y) if mask is None else as_tensor(mask, "mask", x.device)

    mismatch = f"x must be [..., n, d] and y must be [..., n], but {given}."
    if y.shape[-1] != n:
        raise InputError(mismatch)
    try:
        batch = common_shape(x.shape[:-2], y.shape[:-1], batch)
    except ValueError:
        raise InputError(mismatch) from None
    shape = (*batch, n)
    try:
        used = used.bool().expand(shape)
    except RuntimeError:
        raise InputError(
            f"mask must have y's shape {list(shape)}, not {list(used.shape)}."
        ) from None
    x = x.expand(*batch, n, -1)
    y = y.expand(shape)
    if not transformed():
        _require_finite_rows(x.detach(), y.detach(), used=None if mask is None else used)
    return x, y, used


def _require_finite_rows(x: Tensor, y: Tensor, used: Tensor | None) -> None:
    """Refuse NaN or ∞ in the rows that are `used`. One sum clears almost all data."""
    sums = x.sum(-1) + y
    if math.isfinite((sums if used is None else sums.where(used, 0)).sum()):
        return
    for name, rows in ("x", x), ("y", y[..., None]):
        require_finite(rows if used is None else rows.where(used[..., None], 0), name)


def read_points(x: Tensor, batch: tuple[int, ...], dim: int) -> Tensor:
    """Return `x` as points [..., m, d] at which to ask a model of this `batch` shape."""
    if x.ndim < 2 and (dim == 1 or x.numel() == dim):
        x = x.reshape(-1, dim)
    sizes = zip(reversed(x.shape[:-2]), reversed(batch), strict=False)
    broadcasts = all(size == other or 1 in (size, other) for size, other in sizes)
    if x.ndim < 2 or x.shape[-1] != dim or not broadcasts:
        wanted = ", ".join(str(size) for size in (*batch, "m", dim))
        raise InputError(f"x must have shape [{wanted}], or broadcast to it, not {list(x.shape)}.")
    require_finite(x, "x")
    return x
