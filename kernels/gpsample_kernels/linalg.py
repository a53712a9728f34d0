"""Batched solves that are quick on the CPU, and on CUDA are right and do not make the host wait.

Use these in place of torch's, which have two faults on CUDA. Up to CUDA 13.1, a batched
triangular solve with over 524,280 right-hand sides is silently wrong. And in torch 2.11, batched
`cholesky_solve`, `cholesky_inverse` and LU of over 16 unknowns wait until the device is idle.
"""

import torch
from torch import Tensor

from gpsample_kernels.autodiff import tracked, transformed
from gpsample_kernels.chunks import common_shape
from gpsample_kernels.loops import matrices
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.native.lanes import WIDTH

MOST_COLUMNS = 524_280  # right-hand sides in one triangular solve on CUDA

# On the CPU, a compiled loop solves sooner than LAPACK between these sizes.
_LEAST_FOR_LOOP = 30_000  # n²m
MOST_FOR_LOOP = 1200  # n, beyond which the triangle leaves the cache
_MOST_INVERTED = 128  # n, as an inverse by way of that loop takes three times the operations


def solve_triangular(
    triangle: Tensor, columns: Tensor, *, upper: bool, overwrite: bool = False
) -> Tensor:
    """Return T⁻¹B [..., n, m], for the `triangle` T [..., n, n] and the `columns` B [..., n, m].

    With `overwrite`, the result may take the memory of `columns`, which must have its whole shape.
    """
    if columns.is_cuda and columns.shape[-1] > MOST_COLUMNS:
        pieces = columns.split(MOST_COLUMNS, -1)
        return torch.cat([solve_triangular(triangle, piece, upper=upper) for piece in pieces], -1)
    if _suits_loop(triangle, columns):
        return _solve_by_loop(triangle, columns, upper)
    if overwrite:
        return torch.linalg.solve_triangular(triangle, columns, upper=upper, out=columns)
    return torch.linalg.solve_triangular(triangle, columns, upper=upper)


def _suits_loop(triangle: Tensor, columns: Tensor) -> bool:
    """Whether the compiled solve is quicker than LAPACK's. It has no gradient."""
    if transformed():  # where the sizes may be symbols, which a comparison would pin
        return False
    size, count = columns.shape[-2:]
    if size * size * count < _LEAST_FOR_LOOP or count < WIDTH // 2 or size > MOST_FOR_LOOP:
        return False
    is_square = triangle.shape[-2:] == (size, size)
    return is_square and is_native(triangle, columns) and not tracked(triangle, columns)


def _solve_by_loop(triangle: Tensor, columns: Tensor, upper: bool) -> Tensor:
    size, count = columns.shape[-2:]
    batch = common_shape(triangle.shape[:-2], columns.shape[:-2])
    by_columns = columns.stride(-2) == 1
    sides = (columns.mT if by_columns else columns).expand(*batch, -1, -1).contiguous()
    transposed = triangle.mT.expand(*batch, -1, -1).contiguous()
    solved = columns.new_empty((*batch, size, count))
    items = batch.numel() * -(-count // matrices.SPAN)
    work = solved.numel() * size // 2
    matrices.solve(items, transposed, upper, by_columns, sides, solved, work=work)
    return solved


def cholesky_solve(factor: Tensor, columns: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹B [..., n, m], for the lower `factor` L and the `columns` B [..., n, m]."""
    half = solve_triangular(factor, columns, upper=False)
    return solve_triangular(factor.mT, half, upper=True)


def cholesky_inverse(factor: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹ [..., n, n] in row order, for the lower `factor` L."""
    if not (factor.is_cuda or (factor.shape[-1] <= _MOST_INVERTED and _suits_loop(factor, factor))):
        return torch.cholesky_inverse(factor).mT  # it is symmetric, and comes in column order
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse_factor = solve_triangular(factor, identity.expand_as(factor), upper=False)
    return inverse_factor.mT @ inverse_factor


def solve_positive(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return A⁻¹b [..., n], for a positive definite `matrix` A [..., n, n] and the `vector` b.

    On CUDA, an entry that rounding has left indefinite gets b over the diagonal of A, which as a
    Newton step still points downhill.
    """
    if not matrix.is_cuda:  # one call, where a small solve costs less than a call does
        return torch.linalg.solve_ex(matrix, vector[..., None]).result[..., 0]
    factor, info = torch.linalg.cholesky_ex(matrix)
    solved = cholesky_solve(factor, vector[..., None])[..., 0]
    return solved.where(info[..., None] == 0, vector / matrix.diagonal(dim1=-2, dim2=-1).abs())
