"""What a Kriging fit maximises: the concentrated likelihood, or leave-one-out accuracy.

Both merits take the correlation `matrix` [..., n, n] with its nugget, the trend's `terms`
[..., n, t], standardised `y` [..., n] and the `count` [...] of samples in use. Gradients are
hand-derived. Where the matrix does not factorise, the entry's value is −∞ and its
neighbours are untouched.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import cholesky, gls, linalg
from gpsample_kernels.floors import LEAST_PROCESS_VARIANCE


class Scored(NamedTuple):
    """A merit [...], its gradient [..., n, n] in the matrix if asked for, and the fit behind it."""

    value: Tensor
    by_matrix: Tensor | None
    solution: gls.Solution


def process_variance(solution: gls.Solution, count: Tensor) -> Tensor:
    """Return the maximum-likelihood σ² [...]."""
    return solution.misfit / count + LEAST_PROCESS_VARIANCE


def profiled(log_variance: Tensor, count: Tensor | float, half_log_det: Tensor) -> Tensor:
    """Return the log-likelihood [...] of `count` values at the likeliest σ², up to a constant.

    `log_variance` is ln σ². The log of the misfit serves as well, as it only changes the constant.
    """
    return -0.5 * count * log_variance - half_log_det


def concentrated(solution: gls.Solution, count: Tensor) -> Tensor:
    """Return −(n log 2πσ² + log det R + n)/2 [...], differentiably (Sasena 2002, eq. 3.18)."""
    half_log_det = _half_log_det(solution)
    log_variance = process_variance(solution, count).log()
    return profiled(log_variance + (math.log(2 * math.pi) + 1), count, half_log_det)


def at_variance(solution: gls.Solution, count: Tensor, variance: Tensor) -> Tensor:
    """Return the log-likelihood [...] at a given σ². Known noise bars concentrating that out."""
    half_log_det = _half_log_det(solution)
    deviance = count * (2 * math.pi * variance).log() + solution.misfit / variance
    return -0.5 * deviance - half_log_det


def log_likelihood(
    matrix: Tensor, terms: Tensor, y: Tensor, count: Tensor, with_gradient: bool
) -> Scored:
    """Return the `concentrated` likelihood, with its gradient in the matrix if asked for."""
    factor, failed = factorise(matrix)
    solution = gls.solve(factor, terms, y)
    value = concentrated(solution, count).masked_fill_(failed, -math.inf)
    if not with_gradient:
        return Scored(value, None, solution)
    return Scored(value, gradient(solution, process_variance(solution, count)), solution)


def gradient(solution: gls.Solution, variance: Tensor) -> Tensor:
    """Return the likelihood's gradient (wwᵀ/σ² − R⁻¹)/2 [..., n, n] in the matrix."""
    scaled = solution.weights / variance[..., None, None]
    inverse = linalg.cholesky_inverse(solution.factor)
    return inverse.mul_(-0.5).addcmul_(scaled, solution.weights.mT, value=0.5)


def restriction(solution: gls.Solution) -> Tensor:
    """Return −½ log det FᵀR⁻¹F [...], which integrating over a flat prior on the trend adds."""
    return -cholesky.half_log_det(solution.trend_factor)


def restriction_gradient(solution: gls.Solution) -> Tensor:
    """Return the gradient [..., n, n] of the `restriction` in the matrix."""
    trend_weights = gls.whiten(solution.trend_factor, gls.solved_terms(solution).mT)
    return 0.5 * trend_weights.mT @ trend_weights


def information(
    solution: gls.Solution,
    pushed: Tensor,
    variance: Tensor,
    count: Tensor | None,
    scatter: Tensor | None = None,
    pooled: Callable[[Tensor], Tensor] = lambda values: values,
) -> Tensor:
    """Return the average information [..., p, p], a curvature (Gilmour et al. 1995).

    `pushed` [..., n, p] holds ∂R·w for each parameter. With P the projection of R⁻¹ away from the
    trend and the residual, it is pushedᵀ·P·pushed/2σ², which takes only n²p operations.

    Args:
        count: None if σ² was not concentrated out, in which case the residual stays in P.
        scatter: The part [...] of the misfit that repeats add, which falls with the last parameter.
        pooled: Averages over the batch entries that share one σ².
    """
    variance = variance[..., None, None]
    white = gls.whiten(solution.factor, pushed)
    total = white.mT @ white
    projected = gls.whiten(solution.trend_factor, solution.white_terms.mT @ white)
    along_residual = solution.weights.mT @ pushed
    if scatter is not None:
        total[..., -1, -1] += scatter
        along_residual[..., 0, -1] += scatter
    if count is not None:
        residual_norm = (count[..., None, None] * variance).sqrt()
        projected = torch.cat([projected, pooled(along_residual) / residual_norm], -2)
    return total.sub_(projected.mT @ projected).div_(2 * variance)


def loo_accuracy(
    matrix: Tensor, terms: Tensor, y: Tensor, count: Tensor, with_gradient: bool
) -> Scored:
    """Return −(n/2)·log of the mean squared leave-one-out error, on the likelihood's scale."""
    factor, failed = factorise(matrix)
    solution = gls.solve(factor, terms, y)
    errors, variances = gls.leave_one_out(solution)
    mean_square = errors.square().sum(-1) / count + LEAST_PROCESS_VARIANCE
    value = (-0.5 * count * mean_square.log()).masked_fill_(failed, -math.inf)
    if not with_gradient:
        return Scored(value, None, solution)
    # With e = Qy/diag Q and dQ = −Q dR Q, the gradient is Q(ayᵀ − diag(a∘e))Q for a = e/diag Q.
    solved_terms = gls.solved_terms(solution)
    q = linalg.cholesky_inverse(factor)
    q = q - solved_terms @ linalg.cholesky_solve(solution.trend_factor, solved_terms.mT)
    a = errors * variances / mean_square[..., None]
    outer = (q @ a[..., None]) * solution.weights.mT
    by_matrix = 0.5 * (outer + outer.mT) - (q * (a * errors)[..., None, :]) @ q
    return Scored(value, by_matrix, solution)


def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor of `matrix`, and where [...] there is none."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = info.bool()
    if not factor.requires_grad:  # keep it invertible
        factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[..., None], 1)
    return factor, failed


def _half_log_det(solution: gls.Solution) -> Tensor:
    if solution.half_log_det is not None:
        return solution.half_log_det
    return cholesky.half_log_det(solution.factor)
