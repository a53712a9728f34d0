"""Cholesky factors of matrices that may be singular to working precision."""

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.autodiff import transformed

_EPS = torch.finfo(torch.float64).eps
_JITTERS = [10.0**power for power in range(-15, 1)]
_STRIP = 96  # rows; narrower strips waste fewer operations, and multiply more slowly
_LEAST_PIVOT_FOR_STRIPS = 1e-4


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """Return `matrix` [..., n, n] with `values` [..., n] or [..., 1] added to its diagonal."""
    if transformed():
        return matrix + (values + torch.zeros_like(matrix[..., 0])).diag_embed()
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(values)
    return result


def nugget_cholesky(matrix: Tensor, nugget: Tensor | float, used: Tensor | None = None) -> Tensor:
    """Return the lower factor of `matrix` [..., n, n] plus a diagonal `nugget` [..., n or 1].

    A sample that is not `used` [..., n] gets a row of the identity, and so affects no other.
    Nothing is checked, so the host never waits for the device.
    """
    if used is None:
        return torch.linalg.cholesky_ex(add_diagonal(matrix, nugget)).L
    both_used = used[..., None, :] & used[..., None]
    diagonal = torch.where(used, nugget, matrix.new_ones(()))
    return torch.linalg.cholesky_ex(add_diagonal(matrix * both_used, diagonal)).L


def half_log_det(factor: Tensor) -> Tensor:
    """Return ½ ln det LLᵀ [...], for the lower `factor` L [..., n, n]."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def jittered_cholesky(matrix: Tensor, scale: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Return the lower factor of `matrix` [..., n, n] plus jitter·I, and that jitter [...].

    Each entry gets the least of 0, 1e-15, 1e-14, … times `scale` [...] that leaves every pivot
    above rounding error. `scale` is the size of the numbers that the matrix was computed from.
    Under a transform there is no search, and an entry that needs any jitter gets 1e-14·n.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2])
    if transformed():
        factor, info = torch.linalg.cholesky_ex(matrix.detach())
        is_sound = _is_sound(factor, info, scale)
        jitter = jitter.where(is_sound, 1e-14 * matrix.shape[-1] * scale)
        return torch.linalg.cholesky(add_diagonal(matrix, jitter[..., None])), jitter
    factor, info = torch.linalg.cholesky_ex(matrix)
    for level in _JITTERS:
        is_sound = _is_sound(factor, info, scale)
        if is_sound.all():
            return factor, jitter
        jitter = jitter.where(is_sound, level * scale)
        factor, info = torch.linalg.cholesky_ex(add_diagonal(matrix, jitter[..., None]))
    raise ArithmeticError("The correlation matrix is not positive semi-definite.")


def _is_sound(factor: Tensor, info: Tensor, scale: Tensor | float) -> Tensor:
    """Whether [...] the factorisation succeeded, with every pivot above rounding error."""
    least_pivot = factor.detach().diagonal(dim1=-2, dim2=-1).amin(-1).square()
    return (info == 0) & (least_pivot > 4 * _EPS * scale)


def extend_cholesky(
    factor: Tensor, cross: Tensor, corner: Tensor, scale: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Return the factor of [[A, Cᵀ], [C, D]] from that of A, in O(n²m), and the jitter put on D.

    `factor` is [..., n, n], `cross` is C [..., m, n] and `corner` is D [..., m, m].
    """
    below = linalg.solve_triangular(factor, cross.mT, upper=False).mT
    schur = corner - below @ below.mT
    if schur.shape[-1] == 1:  # a single pivot is simply kept above rounding error
        shortfall = (10 * _EPS * scale - schur.detach()[..., 0, 0]).relu()
        jitter = shortfall + shortfall
        last = (schur + jitter[..., None, None]).sqrt()
    else:
        last, jitter = jittered_cholesky(schur, scale)
    n = factor.shape[-1]
    total = n + last.shape[-1]
    # In column order, as LAPACK gives and wants it; otherwise every solve would copy it.
    joined = last.new_zeros(*last.shape[:-2], total, total).mT
    joined[..., :n, :n] = factor
    joined[..., n:, :n] = below
    joined[..., n:, n:] = last
    return joined, jitter


def strips(factor: Tensor) -> tuple[Tensor, ...]:
    """Return a matrix for each strip of rows of `factor` [..., n, n], which `substitute` uses.

    They turn forward substitution into matrix products, which run faster than triangular solves.
    Only the small blocks on the diagonal are inverted, but even that loses digits of a nearly
    singular factor, which therefore gets no strips.
    """
    if factor.diagonal(dim1=-2, dim2=-1).min() < _LEAST_PIVOT_FOR_STRIPS:
        return ()
    matrices = []
    for start in range(0, factor.shape[-1], _STRIP):
        rows = factor[..., start : start + _STRIP, : start + _STRIP]
        block = rows[..., start:]
        identity = torch.diag_embed(torch.ones_like(block[..., 0]))
        right_side = torch.cat([-rows[..., :start], identity], -1)
        matrices.append(linalg.solve_triangular(block, right_side, upper=False).contiguous())
    return tuple(matrices)


def substitute(strips: tuple[Tensor, ...], rows: Tensor) -> Tensor:
    """Return `rows` [..., m, n], each overwritten with L⁻¹ times it, given the `strips` of L."""
    for strip in strips:
        count, end = strip.shape[-2:]
        rows[..., end - count : end] = (strip @ rows[..., :end].mT).mT
    return rows
