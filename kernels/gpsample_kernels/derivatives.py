"""Correlations among values and directional derivatives, for the Gaussian and Matérn 5/2 kernels.

A row is a point z in lengthscales with a direction w, which is zero for a value. With h = zₐ − z_b,
P = wₐ·h, Q = w_b·h and c = 1 for a value, the correlation of two rows is

    k·cₐc_b + A·(cₐQ − c_bP + wₐ·w_b) − B·PQ,

where A, B and C are the kernel's first three derivatives in −‖h‖²/2. No tensor has a dimension for
each of two rows and one for the inputs.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import plain
from gpsample_kernels.arithmetic import IN_PLACE
from gpsample_kernels.autodiff import backward_through, tracked, transformed
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.distances import exact_distances, squared_distances
from gpsample_kernels.mixed import Mixed
from gpsample_kernels.radial_kernels import gaussian, matern52

_LEAST_SQUARED = 1e-36  # keeps the Matérn kernel's C finite where points coincide
_GAUSSIAN_DECAY = gaussian.at_zero(order=1)[1]
_MATERN_DECAY = matern52.at_zero(order=1)[1]


class Rows(NamedTuple):
    """The points `z` [..., n, d], centred and in lengthscales, and their directions `w`."""

    z: Tensor
    w: Tensor

    @property
    def is_value(self) -> Tensor:
        """The c [..., n, 1] of each row: 1 for a value, and 0 for a derivative."""
        return (self.w == 0).all(-1, keepdim=True).to(self.z)

    def projections(self) -> Tensor:
        """Return P [..., n, n]: each row's direction times the step to it from each other row."""
        return (self.w * self.z).sum(-1, keepdim=True) - self.w @ self.z.mT

    def noise(self, kernel: Mixed, nugget: Tensor) -> Tensor:
        """Return the share `nugget` [...] of each derivative's variance, as [..., n]."""
        decay_at_zero = _GAUSSIAN_DECAY + (_MATERN_DECAY - _GAUSSIAN_DECAY) * kernel.kinds
        return (nugget * decay_at_zero)[..., None] * self.w.square().sum(-1)


def with_values(z: Tensor, rows: Rows, kernel: Mixed, exact: bool = False) -> Tensor:
    """Return the correlations [..., m, n] of the values at `z` [..., m, d] with the `rows`.

    They are differentiable. The `kernel` has two kinds, the Gaussian and the Matérn 5/2.
    """
    if transformed():
        k, a = plain.radial_derivatives(kernel, plain.squared(z, rows.z, exact), order=1)
    elif tracked(z, rows.z):
        k, a = _ValueAndDecay.apply(plain.squared(z, rows.z, exact), kernel)
    else:
        k, a = kernel.derivatives(_squared(z, rows.z, exact), order=1)
    q = z @ rows.w.mT - (rows.z * rows.w).sum(-1)[..., None, :]
    return torch.addcmul(k * rows.is_value.mT, a, q)


def plain_among(rows: Rows, kernel: Mixed, nugget: Tensor, exact: bool = False) -> Tensor:
    """Return the matrix [..., n, n] of `among`, in ordinary torch."""
    k, a, b = plain.radial_derivatives(kernel, plain.squared(rows.z, rows.z, exact), order=2)
    is_value = rows.is_value
    p = rows.projections()
    cross = p * is_value.mT
    matrix = k * is_value * is_value.mT + a * (rows.w @ rows.w.mT - cross - cross.mT) + b * p * p.mT
    return matrix + rows.noise(kernel, nugget).diag_embed()


def among(rows: Rows, kernel: Mixed, nugget: Tensor, exact: bool = False) -> Linearised:
    """Return the matrix [..., n, n] of `rows`, with its derivatives in ln ℓ and in ln `nugget`.

    The `nugget` [...] is a share of each derivative's variance. It thus bounds the condition number
    of the matrix scaled to a unit diagonal, however close the points (Marchildon and Zingg 2023).
    """
    z, w = rows
    squared = _squared(z, z, exact)
    k, a, b = kernel.derivatives(squared.clone(), order=2)
    is_value = rows.is_value
    p = rows.projections()
    cross = p * is_value.mT
    times_k = is_value * is_value.mT
    times_a = (w @ w.mT).sub_(cross).sub_(cross.mT)
    times_b = p * p.mT  # which is −PQ
    noise = rows.noise(kernel, nugget)
    matrix = k.mul_(times_k).addcmul_(a, times_a).addcmul_(b, times_b)
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise)

    cache: list[Tensor] = []

    def coefficients() -> list[Tensor]:
        """D, E and A, in ∂K/∂ln ℓᵢ = D·hᵢ² + (E·wₐᵢ − Eᵀ·w_bᵢ)·hᵢ − 2A·wₐᵢw_bᵢ.

        They are made on first use, and only once, as they overwrite the terms of the matrix.
        """
        if not cache:
            c_over_b = matern52.third_over_second(squared.clamp_min_(_LEAST_SQUARED), IN_PLACE)
            c_over_b = c_over_b.where(kernel.kinds[..., None, None] > 0, 1)
            d = times_b.mul_(c_over_b).add_(times_a).mul_(b).addcmul_(a, times_k)
            e = (a * is_value.mT).addcmul_(b, p.mT, value=-1).mul_(2)
            a.diagonal(dim1=-2, dim2=-1).mul_(1 + nugget[..., None])
            cache.extend([d, e, a])
        return cache

    def pullback(grad: Tensor) -> Tensor:
        d, e, a = (coefficient * grad for coefficient in coefficients())
        by_lengths = z * (z * d.sum(-1, keepdim=True) - d @ z)
        by_lengths += w * (z * e.sum(-1, keepdim=True) - e @ z - a @ w)
        by_nugget = (grad.diagonal(dim1=-2, dim2=-1) * noise).sum(-1, keepdim=True)
        return torch.cat([2 * by_lengths.sum(-2), by_nugget], -1)

    def push(v: Tensor) -> Tensor:
        d, e, a = coefficients()
        zv = z * v
        wv = w * v
        by_lengths = z * (z * (d @ v) - 2 * (d @ zv) - e.mT @ wv) + d @ (z * zv) + e.mT @ (z * wv)
        by_lengths += w * (z * (e @ v) - e @ zv - 2 * (a @ wv))
        return torch.cat([by_lengths, noise[..., None] * v], -1)

    return Linearised(matrix, pullback, push)


class _ValueAndDecay(torch.autograd.Function):
    """k and A as functions of ‖h‖², in which their derivatives are −A/2 and −B/2."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, kernel: Mixed) -> tuple[Tensor, Tensor]:
        k, a, b = kernel.derivatives(squared.clone(), order=2)
        ctx.save_for_backward(squared, a, b)
        ctx.plain = partial(plain.radial_derivatives, kernel, order=1)
        return k, a

    @staticmethod
    def backward(ctx: Any, by_k: Tensor, by_a: Tensor) -> tuple[Tensor | None, None]:
        squared, a, b = ctx.saved_tensors
        if torch.is_grad_enabled():
            return backward_through(ctx.plain, [squared], by_k, by_a)[0], None
        return torch.addcmul(by_k * a, by_a, b).mul_(-0.5), None


def _squared(a: Tensor, b: Tensor, exact: bool) -> Tensor:
    return exact_distances(a, b).square() if exact else squared_distances(a, b)
