"""Cholesky factors of matrices that may be singular to working precision."""

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.autodiff import transformed

_EPS = torch.finfo(torch.float64).eps
_JITTERS = [10.0**power for power in range(-15, 1)]
_STRIP = 96  # rows; narrower strips waste fewer operations, and multiply more slowly


def add_diagonal(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix` [..., n, n] with `values` [..., n] or [..., 1] added to its diagonal."""
    if transformed():
        return matrix + (values + torch.zeros_like(matrix[..., 0])).diag_embed()
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(values)
    return result


def jittered_cholesky(matrix: Tensor, scale: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix` [..., n, n] plus jitter·I, and that jitter [...].

    Each entry gets the least of 0, 1e-15, 1e-14, … times `scale` [...] that leaves every pivot
    above rounding error. `scale` is the size of the numbers that the matrix was computed from.
    Under a transform there is no search, and an entry that needs any jitter gets 1e-14·n.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2])
    if transformed():
        factor, info = torch.linalg.cholesky_ex(matrix.detach())
        jitter = jitter.where(_is_sound(factor, info, scale), 1e-14 * matrix.shape[-1] * scale)
        return torch.linalg.cholesky(add_diagonal(matrix, jitter[..., None])), jitter
    factor, info = torch.linalg.cholesky_ex(matrix)
    for level in _JITTERS:
        if (sound := _is_sound(factor, info, scale)).all():
            return factor, jitter
        jitter = jitter.where(sound, level * scale)
        factor, info = torch.linalg.cholesky_ex(add_diagonal(matrix, jitter[..., None]))
    raise ArithmeticError("The correlation matrix is not positive semi-definite.")


def _is_sound(factor: Tensor, info: Tensor, scale: Tensor | float) -> Tensor:
    least_pivot = factor.detach().diagonal(dim1=-2, dim2=-1).amin(-1).square()
    return (info == 0) & (least_pivot > 4 * _EPS * scale)


def extend_cholesky(
    factor: Tensor, cross: Tensor, corner: Tensor, scale: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The factor of [[A, Cᵀ], [C, D]] from that of A, in O(n²m), and the jitter put on D.

    `factor` is [..., n, n], `cross` is C [..., m, n] and `corner` is D [..., m, m].
    """
    below = linalg.solve_triangular(factor, cross.mT, upper=False).mT
    rest = corner - below @ below.mT
    if rest.shape[-1] == 1:  # a single pivot is simply kept above rounding error
        lack = (10 * _EPS * scale - rest.detach()[..., 0, 0]).relu()
        jitter = lack + lack
        last = (rest + jitter[..., None, None]).sqrt()
    else:
        last, jitter = jittered_cholesky(rest, scale)
    n, total = factor.shape[-1], factor.shape[-1] + last.shape[-1]
    # In column order, as LAPACK gives and wants it; otherwise every solve would copy it.
    joined = last.new_zeros(*last.shape[:-2], total, total).mT
    joined[..., :n, :n], joined[..., n:, :n], joined[..., n:, n:] = factor, below, last
    return joined, jitter


def strips(factor: Tensor) -> tuple[Tensor, ...]:
    """Forward substitution with `factor` [..., n, n], as one matrix product for each strip of rows.

    Products run faster than triangular solves. Only the small blocks on the diagonal are inverted,
    but even that loses digits of a nearly singular factor, which therefore gets no strips.
    """
    if factor.diagonal(dim1=-2, dim2=-1).min() < 1e-4:
        return ()
    found = []
    for start in range(0, factor.shape[-1], _STRIP):
        rows = factor[..., start : start + _STRIP, : start + _STRIP]
        block = rows[..., start:]
        identity = torch.diag_embed(torch.ones_like(block[..., 0]))
        taken = torch.cat([-rows[..., :start], identity], -1)
        found.append(linalg.solve_triangular(block, taken, upper=False).contiguous())
    return tuple(found)


def substitute(strips: tuple[Tensor, ...], rows: Tensor) -> Tensor:
    """Overwrite each of `rows` [..., m, n] with L⁻¹ times it, given the `strips` of L."""
    for strip in strips:
        count, end = strip.shape[-2:]
        rows[..., end - count : end] = (strip @ rows[..., :end].mT).mT
    return rows
