"""Correlations among values and directional derivatives, for the Gaussian and Matérn 5/2 kernels.

A row is a point z in lengthscales with a direction w, which is zero for a value. With h = zₐ − z_b,
P = wₐ·h, Q = w_b·h and c = 1 for a value, the correlation of two rows is

    k·cₐc_b + A·(cₐQ − c_bP + wₐ·w_b) − B·PQ,

where A, B and C are each −2 times the derivative in ‖h‖² of the one before. No tensor has a
dimension for each of two rows and one for the inputs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import plain
from gpsample_kernels.autodiff import tracked
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.distances import exact_distances, squared_distances
from gpsample_kernels.profiles import LARGEST_EXPONENT

_COINCIDENT = 1e-36  # a squared distance


class Rows(NamedTuple):
    """The points [..., n, d], centred and in lengthscales, and their directions."""

    z: Tensor
    w: Tensor

    @property
    def is_value(self) -> Tensor:
        """[..., n, 1], as 0 or 1."""
        return (self.w == 0).all(-1, keepdim=True).to(self.z)


def with_values(z: Tensor, rows: Rows, matern: Tensor, exact: bool = False) -> Tensor:
    """The correlations [..., m, n] of the values at `z` [..., m, d] with `rows`, differentiably.

    `matern` [..., 1, 1] is 1 for that kernel, and 0 for the Gaussian.
    """
    q = plain.squared(z, rows.z, exact) if tracked(z, rows.z) else _squared(z, rows.z, exact)
    s, falloff = _falloff(q, matern)
    along = (1 + 2 / 3 * matern) * (z @ rows.w.mT - (rows.z * rows.w).sum(-1)[..., None, :])
    value = rows.is_value.mT
    found = falloff * ((1 + s) * (value + along) + s * s * (value / 3))
    return found - _series(q, matern) * (value / 3 + along) if tracked(q) else found


def plain_among(rows: Rows, matern: Tensor, nugget: Tensor, exact: bool = False) -> Tensor:
    """The matrix of `among`, in ordinary torch."""
    (z, w), value, steep = rows, rows.is_value, 1 + 2 / 3 * matern
    s, falloff = _falloff(q := plain.squared(z, z, exact), matern)
    linear, series = (1 + s) * falloff, _series(q, matern)
    k = linear + falloff * s * s / 3 - series / 3
    a, b = steep * (linear - series), (1 + 22 / 3 * matern) * falloff
    p = (w * z).sum(-1, keepdim=True) - w @ z.mT
    tilt, noise = p * value.mT, nugget[..., None] * steep[..., 0] * w.square().sum(-1)
    return (
        k * value * value.mT + a * (w @ w.mT - tilt - tilt.mT) + b * p * p.mT + noise.diag_embed()
    )


def among(rows: Rows, matern: Tensor, nugget: Tensor, exact: bool = False) -> Linearised:
    """The matrix [..., n, n] of `rows`, and its derivatives in ln ℓ and then in ln `nugget` [...].

    That nugget is a share of each derivative's own variance. It thus bounds the condition number of
    the matrix scaled to a unit diagonal, however close the points (Marchildon and Zingg 2023).
    """
    (z, w), value = rows, rows.is_value
    s, falloff = _falloff(_squared(z, z, exact), matern)
    steep = 1 + 2 / 3 * matern
    linear = torch.addcmul(falloff, falloff, s)
    k = torch.addcmul(linear, falloff, s * s, value=1 / 3)
    a, b = linear.mul_(steep), falloff.mul_(1 + 22 / 3 * matern)
    p = (w * z).sum(-1, keepdim=True) - w @ z.mT
    both, product, tilt = value * value.mT, p * p.mT, p * value.mT  # the product is −PQ
    first = (w @ w.mT).sub_(tilt).sub_(tilt.mT)
    noise = (nugget[..., None] * steep[..., 0]) * w.square().sum(-1)
    matrix = k.mul_(both).addcmul_(a, first).addcmul_(b, product)
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
    known: list[Tensor] = []

    def factors() -> list[Tensor]:
        """∂K/∂ln ℓᵢ = D·hᵢ² + (E·wₐᵢ − Eᵀ·w_bᵢ)·hᵢ − 2A·wₐᵢw_bᵢ; these are D, E and A."""
        if not known:
            ratio = (5 / s).where(matern > 0, 1)  # C/B
            d = product.mul_(ratio).add_(first).mul_(b).addcmul_(a, both)
            e = (a * value.mT).addcmul_(b, p.mT, value=-1).mul_(2)
            a.diagonal(dim1=-2, dim2=-1).mul_(1 + nugget[..., None])
            known.extend([d, e, a])
        return known

    def pullback(grad: Tensor) -> Tensor:
        d, e, a = (factor * grad for factor in factors())
        lengths = z * (z * d.sum(-1, keepdim=True) - d @ z)
        lengths += w * (z * e.sum(-1, keepdim=True) - e @ z - a @ w)
        by_nugget = (grad.diagonal(dim1=-2, dim2=-1) * noise).sum(-1, keepdim=True)
        return torch.cat([2 * lengths.sum(-2), by_nugget], -1)

    def push(v: Tensor) -> Tensor:
        (d, e, a), zv, wv = factors(), z * v, w * v
        lengths = z * (z * (d @ v) - 2 * (d @ zv) - e.mT @ wv) + d @ (z * zv) + e.mT @ (z * wv)
        lengths += w * (z * (e @ v) - e @ zv - 2 * (a @ wv))
        return torch.cat([lengths, noise[..., None] * v], -1)

    return Linearised(matrix, pullback, push)


def _squared(a: Tensor, b: Tensor, exact: bool) -> Tensor:
    return exact_distances(a, b).square() if exact else squared_distances(a, b)


def _series(q: Tensor, matern: Tensor) -> Tensor:
    """s²/2 where points coincide, and otherwise 0: the curvature that `_falloff` loses there."""
    return (2.5 * matern * q).where(5 * q < _COINCIDENT, 0)


def _falloff(squared: Tensor, matern: Tensor) -> tuple[Tensor, Tensor]:
    """s = √5·r, or next to 0 for the Gaussian; and the exponential that all the terms share."""
    s = (5 * matern * squared).clamp(_COINCIDENT, LARGEST_EXPONENT**2).sqrt()
    return s, (-s - (0.5 * (1 - matern) * squared).clamp_max(LARGEST_EXPONENT)).exp()
