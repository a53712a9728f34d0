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
    """The GLS fit for R = `matrix` + diag(`noise`), and the jitter [...] that R needed.

    `scale` [...] is the size of its values.
    """
    *fields, jitter = _Solve.apply(matrix, noise.expand_as(y), terms, y, scale)
    return gls.Solution(*fields), jitter


def _fields(factor: Tensor, terms: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    *fields, _ = gls.solve(factor, terms, y)
    return *fields, factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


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
        inputs, (jitter, *fields) = ctx.saved_tensors[:4], ctx.saved_tensors[4:]
        if all(grad is None for grad in grads):
            return (None,) * 5

        def plain(matrix: Tensor, noise: Tensor, terms: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            whole = add_diagonal(matrix, noise + jitter[..., None])
            return _fields(torch.linalg.cholesky(whole), terms, y)

        if torch.is_grad_enabled():
            return *backward_through(plain, inputs, *grads[:-1]), None
        return *_gradients(gls.Solution(*fields), gls.Solution(*grads[:-1])), None


def _gradients(at: gls.Solution, by: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those in the matrix, its diagonal, the terms and y, from those `by` each field or None."""
    w, beta = at.weights, at.coefficients
    white = torch.zeros_like(w) if by.weights is None else gls.whiten(at.factor, by.weights)
    pull = at.white_terms.mT @ white - (0 if by.coefficients is None else by.coefficients)
    v = linalg.cholesky_solve(at.trend_factor, pull)
    u = linalg.solve_triangular(at.factor.mT, white - at.white_terms @ v, upper=True)
    along = 0 if by.misfit is None else by.misfit[..., None, None] * w
    by_y = u + 2 * along
    by_terms = -(by_y @ beta.mT + w @ v.mT)
    if by.half_log_det is None:
        by_matrix = -(u + along) * w.mT
    else:
        by_matrix = linalg.cholesky_inverse(at.factor).mul_(0.5 * by.half_log_det[..., None, None])
        by_matrix.addcmul_(u + along, w.mT, value=-1)
    if not (by.factor is None and by.white_terms is None and by.trend_factor is None):
        more, of_terms = _through_factor(at, by)
        by_matrix, by_terms = by_matrix + more, by_terms + of_terms
    return by_matrix, by_matrix.diagonal(dim1=-2, dim2=-1), by_terms, by_y[..., 0]


def _through_factor(at: gls.Solution, by: Any) -> tuple[Tensor, Tensor]:
    """The gradients in R and F of the fields that a variance needs: L, W = L⁻¹F and chol(WᵀW)."""
    by_white = torch.zeros_like(at.white_terms) if by.white_terms is None else by.white_terms
    if by.trend_factor is not None:
        by_gram = _through_cholesky(at.trend_factor, at.trend_factor.mT @ by.trend_factor)
        by_white = by_white + at.white_terms @ (by_gram + by_gram.mT)
    pulled = -by_white @ at.white_terms.mT
    pulled = pulled if by.factor is None else pulled + at.factor.mT @ by.factor
    by_terms = linalg.solve_triangular(at.factor.mT, by_white, upper=True)
    return _through_cholesky(at.factor, pulled), by_terms


def _through_cholesky(factor: Tensor, pulled: Tensor) -> Tensor:
    """L⁻ᵀ·Φ·L⁻¹, where Φ is the lower triangle of `pulled` = LᵀL̄ with half of its diagonal."""
    (half := pulled.tril()).diagonal(dim1=-2, dim2=-1).mul_(0.5)
    half = linalg.solve_triangular(factor.mT, half, upper=True)
    return linalg.solve_triangular(factor.mT, half.mT, upper=True).mT
