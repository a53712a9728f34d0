"""The Kriging equations with a hand-derived backward pass, for training through a model.

The weights and the trend solve [R F; Fᵀ 0]·[w; β] = [y; 0]. That matrix is symmetric, so a gradient
in them takes one more solve, in n² operations. Autograd would go through the factor in several n³.
"""

from typing import Any

import torch
from torch import Tensor

from gpsample_kernels import gls, linalg
from gpsample_kernels.autodiff import backward_through
from gpsample_kernels.cholesky import add_diagonal, jittered_cholesky


def solve(
    matrix: Tensor, noise: Tensor, terms: Tensor, y: Tensor, scale: Tensor
) -> tuple[gls.Solution, Tensor]:
    """Return the GLS fit for R = `matrix` + diag(`noise`), and the jitter [...] that R needed.

    `scale` [...] is the size of the values in R.
    """
    *fields, jitter = _Solve.apply(matrix, noise.expand_as(y), terms, y, scale)
    return gls.Solution(*fields), jitter


def _fields(factor: Tensor, terms: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    """Every field of the `gls.Solution`, with its log-determinant."""
    half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return *gls.solve(factor, terms, y)[:-1], half_log_det


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, noise: Tensor, terms: Tensor, y: Tensor, scale: Tensor
    ) -> tuple[Tensor, ...]:
        factor, jitter = jittered_cholesky(add_diagonal(matrix, noise), scale)
        fields = _fields(factor, terms, y)
        ctx.save_for_backward(matrix, noise, terms, y, jitter, *fields)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(jitter)
        return *fields, jitter

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        matrix, noise, terms, y, jitter, *fields = ctx.saved_tensors
        by_fields = grads[:-1]  # the jitter has no gradient
        if all(grad is None for grad in by_fields):
            return (None,) * 5

        def plain(matrix: Tensor, noise: Tensor, terms: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            whole = add_diagonal(matrix, noise + jitter[..., None])
            return _fields(torch.linalg.cholesky(whole), terms, y)

        if torch.is_grad_enabled():
            return *backward_through(plain, (matrix, noise, terms, y), *by_fields), None
        return *_gradients(gls.Solution(*fields), by=gls.Solution(*by_fields)), None


def _gradients(solution: gls.Solution, by: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients in the matrix, the noise, the terms and y.

    `by` holds the gradient in each field of the `solution`, or None for a field that has none.
    """
    w = solution.weights
    u, v = _adjoint_solution(solution, by)
    through_misfit = 0 if by.misfit is None else by.misfit[..., None, None] * w
    by_y = u + 2 * through_misfit
    by_terms = -(by_y @ solution.coefficients.mT + w @ v.mT)
    if by.half_log_det is None:
        by_matrix = -(u + through_misfit) * w.mT
    else:
        by_matrix = linalg.cholesky_inverse(solution.factor)
        by_matrix.mul_(0.5 * by.half_log_det[..., None, None])
        by_matrix.addcmul_(u + through_misfit, w.mT, value=-1)
    if by.factor is not None or by.white_terms is not None or by.trend_factor is not None:
        more_by_matrix, more_by_terms = _through_factor(solution, by)
        by_matrix = by_matrix + more_by_matrix
        by_terms = by_terms + more_by_terms
    return by_matrix, by_matrix.diagonal(dim1=-2, dim2=-1), by_terms, by_y[..., 0]


def _adjoint_solution(solution: gls.Solution, by: Any) -> tuple[Tensor, Tensor]:
    """The u [..., n, 1] and v [..., t, 1] that solve [R F; Fᵀ 0]·[u; v] = [w̄; β̄]."""
    if by.weights is None:
        white = torch.zeros_like(solution.weights)
    else:
        white = gls.whiten(solution.factor, by.weights)
    projection = solution.white_terms.mT @ white
    if by.coefficients is not None:
        projection = projection - by.coefficients
    v = linalg.cholesky_solve(solution.trend_factor, projection)
    u = linalg.solve_triangular(solution.factor.mT, white - solution.white_terms @ v, upper=True)
    return u, v


def _through_factor(solution: gls.Solution, by: Any) -> tuple[Tensor, Tensor]:
    """The gradients in R and F of the fields that a variance needs: L, W = L⁻¹F and chol(WᵀW)."""
    white_terms = solution.white_terms
    by_white = torch.zeros_like(white_terms) if by.white_terms is None else by.white_terms
    if by.trend_factor is not None:
        trend_factor = solution.trend_factor
        by_gram = _through_cholesky(trend_factor, trend_factor.mT @ by.trend_factor)
        by_white = by_white + white_terms @ (by_gram + by_gram.mT)
    product = -by_white @ white_terms.mT
    if by.factor is not None:
        product = product + solution.factor.mT @ by.factor
    by_terms = linalg.solve_triangular(solution.factor.mT, by_white, upper=True)
    return _through_cholesky(solution.factor, product), by_terms


def _through_cholesky(factor: Tensor, product: Tensor) -> Tensor:
    """L⁻ᵀ·Φ·L⁻¹, where Φ is the lower triangle of the `product` LᵀL̄ with half of its diagonal."""
    phi = product.tril()
    phi.diagonal(dim1=-2, dim2=-1).mul_(0.5)
    left = linalg.solve_triangular(factor.mT, phi, upper=True)
    return linalg.solve_triangular(factor.mT, left.mT, upper=True).mT
