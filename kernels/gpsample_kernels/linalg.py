"""Batched solves that are right on CUDA, and do not make the host wait for it.

Use these in place of torch's, which have two faults on CUDA. Up to CUDA 13.1, a batched
triangular solve with over 524,280 right-hand sides is silently wrong. And in torch 2.11, batched
`cholesky_solve`, `cholesky_inverse` and LU of over 16 unknowns wait until the device is idle.
"""

import torch
from torch import Tensor

MOST_COLUMNS = 524_280  # right-hand sides in one triangular solve on CUDA


def solve_triangular(
    triangle: Tensor, columns: Tensor, *, upper: bool, overwrite: bool = False
) -> Tensor:
    """Return T⁻¹B [..., n, m], for the `triangle` T [..., n, n] and the `columns` B [..., n, m].

    With `overwrite`, the result may take the memory of `columns`, which must have its whole shape.
    """
    if columns.is_cuda and columns.shape[-1] > MOST_COLUMNS:
        pieces = columns.split(MOST_COLUMNS, -1)
        return torch.cat([solve_triangular(triangle, piece, upper=upper) for piece in pieces], -1)
    if overwrite:
        return torch.linalg.solve_triangular(triangle, columns, upper=upper, out=columns)
    return torch.linalg.solve_triangular(triangle, columns, upper=upper)


def cholesky_solve(factor: Tensor, columns: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹B [..., n, m], for the lower `factor` L and the `columns` B [..., n, m]."""
    if not factor.is_cuda:
        return torch.cholesky_solve(columns, factor)
    half = solve_triangular(factor, columns, upper=False)
    return solve_triangular(factor.mT, half, upper=True)


def cholesky_inverse(factor: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹ [..., n, n] in row order, for the lower `factor` L."""
    if not factor.is_cuda:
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
