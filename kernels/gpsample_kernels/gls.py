"""Gaussian-process regression once the correlation matrix is factorised (Sacks et al. 1989).

A `Solution` is of universal Kriging, which estimates a trend. `SimpleKriging` knows its mean.

R = LLᵀ is the correlation matrix with its nugget, F the trend's terms at the samples, and r and f
the same at a query point. Variances are relative to the process variance σ².
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.cholesky import half_log_det
from gpsample_kernels.chunks import chunk_rows, map_rows


class Solution(NamedTuple):
    """The generalised-least-squares fit of a trend, with all that prediction needs."""

    factor: Tensor  # L [..., n, n]
    white_terms: Tensor  # L⁻¹F [..., n, t]
    trend_factor: Tensor  # the Cholesky factor of FᵀR⁻¹F [..., t, t]
    coefficients: Tensor  # β [..., t, 1]
    weights: Tensor  # R⁻¹(y − Fβ) [..., n, 1]
    misfit: Tensor  # (y − Fβ)ᵀR⁻¹(y − Fβ) [...]
    half_log_det: Tensor | None = None  # Σ ln Lᵢᵢ [...], if `adjoint` gives its gradient


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """Return L⁻¹ times `columns` [..., n, m], for the lower `factor` L."""
    if factor.shape[-1] == 1:  # the constant trend, which is not worth a call to LAPACK
        return columns / factor
    if columns.ndim > factor.ndim:  # broadcasting would copy the factor, so make more columns
        folded = whiten(factor, columns.movedim(0, -2).flatten(-2))
        return folded.unflatten(-1, (len(columns), -1)).movedim(-2, 0)
    return linalg.solve_triangular(factor, columns, upper=False)


def remaining_variance(prior: Tensor | float, explained: Tensor) -> Tensor:
    """Return what is left [..., m] of the `prior` variance, for `explained` = L⁻¹r [..., n, m]."""
    return prior - explained.square().sum(-2)


def remaining_covariance(prior: Tensor, explained: Tensor, other_explained: Tensor) -> Tensor:
    """Return what is left [..., m, l] of the `prior` covariance between two sets of points."""
    return prior - explained.mT @ other_explained


class SimpleKriging(NamedTuple):
    """The posterior of s processes that have mean zero and share one correlation matrix."""

    factor: Tensor  # L [..., n, n]
    white_y: Tensor  # L⁻¹y [..., n, s]

    @classmethod
    def fit(cls, factor: Tensor, y: Tensor) -> "SimpleKriging":
        """Return the posterior given the values `y` [..., l, s] of the first l ≤ n samples.

        Any further samples are pending: they lower the variance, and leave the mean as it is.
        """
        count = y.shape[-2]
        pending = factor.shape[-1] - count
        if pending == 0:
            return cls(factor, whiten(factor, y))
        white_y = whiten(factor[..., :count, :count], y)
        return cls(factor, torch.nn.functional.pad(white_y, (0, 0, 0, pending)))

    @property
    def misfit(self) -> Tensor:
        """yᵀR⁻¹y [...], summed over the processes."""
        return self.white_y.square().sum((-2, -1))

    def explained(self, cross: Tensor) -> Tensor:
        """Return L⁻¹r [..., n, m] for `cross` [..., m, n], from which both moments follow."""
        return whiten(self.factor, cross.mT)

    def mean(self, explained: Tensor) -> Tensor:
        """Return rᵀR⁻¹y [..., m, s]."""
        return explained.mT @ self.white_y


def solve(factor: Tensor, terms: Tensor, y: Tensor) -> Solution:
    """Return the fit of the trend `terms` [..., n, t] to `y` [..., n]. A zero term is ignored."""
    return solve_columns(factor, terms, y[..., None])


def solve_columns(factor: Tensor, terms: Tensor, y: Tensor) -> Solution:
    """Return the fit to each column of `y` [..., n, s], which gets a column of β and of weights."""
    return regress(factor, terms, y).solution()


def solve_best(
    factor: Tensor, terms: Tensor, y: Tensor, merit: Callable[[Tensor], Tensor]
) -> tuple[Solution, Tensor]:
    """Return the fit to the best of w versions `y` [..., w, n], and its index [..., 1].

    `merit` scores the versions by their misfits [..., w]. They share one triangular solve.
    """
    regression = regress(factor, terms, y.mT)
    misfits = regression.white_residual.square().sum(-2)
    best = merit(misfits).nan_to_num(-torch.inf).argmax(-1, keepdim=True)

    def best_column(columns: Tensor) -> Tensor:
        return columns.gather(-1, best[..., None].expand(*columns.shape[:-1], 1))

    regression = regression._replace(
        coefficients=best_column(regression.coefficients),
        white_residual=best_column(regression.white_residual),
    )
    return regression.solution(), best


class Regression(NamedTuple):
    """The first half of a `Solution`, for s columns of y: enough for a likelihood."""

    factor: Tensor
    white_terms: Tensor
    trend_factor: Tensor
    coefficients: Tensor  # β [..., t, s]
    white_residual: Tensor  # L⁻¹(y − Fβ) [..., n, s]

    @property
    def restricted_half_log_det(self) -> Tensor:
        """½(ln det R + ln det FᵀR⁻¹F) [...], for a likelihood with the trend integrated out."""
        return half_log_det(self.factor) + half_log_det(self.trend_factor)

    def solution(self) -> Solution:
        """Return the whole solution, which takes one more triangular solve."""
        return Solution(
            factor=self.factor,
            white_terms=self.white_terms,
            trend_factor=self.trend_factor,
            coefficients=self.coefficients,
            weights=linalg.solve_triangular(self.factor.mT, self.white_residual, upper=True),
            misfit=self.white_residual.square().sum((-2, -1)),
        )


def regress(factor: Tensor, terms: Tensor, y: Tensor) -> Regression:
    """Return the regression of each column of `y` [..., n, s] on the `terms` [..., n, t]."""
    sizes = [terms.shape[-1], y.shape[-1]]
    white = whiten(factor, torch.cat([terms, y], -1))
    white_terms, white_y = white.split(sizes, -1)
    gram, projection = (white_terms.mT @ white).split(sizes, -1)
    trend_factor, coefficients = solve_normal_equations(gram, projection)
    white_residual = white_y - white_terms @ coefficients
    return Regression(factor, white_terms, trend_factor, coefficients, white_residual)


def solve_normal_equations(gram: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor of `gram` = FᵀR⁻¹F [..., t, t], and β [..., t, s].

    The `projection` is FᵀR⁻¹y. A zero term gets a pivot of 1, and β = 0.
    """
    if gram.shape[-1] == 1:
        gram = gram + (gram == 0)
        return gram.sqrt(), projection / gram
    unused = gram.diagonal(dim1=-2, dim2=-1) == 0
    trend_factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(unused)).L
    return trend_factor, linalg.cholesky_solve(trend_factor, projection)


def mean(solution: Solution, cross: Tensor, terms: Tensor) -> Tensor:
    """Return fᵀβ + rᵀR⁻¹(y − Fβ) [..., m], from `cross` [..., m, n] and `terms` [..., m, t]."""
    return (terms @ solution.coefficients + cross @ solution.weights)[..., 0]


def covariance_factors(solution: Solution, cross: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Return v [..., n, m] and u [..., t, m], for which the posterior covariance is k − vᵀv + uᵀu.

    v is what the samples explain, and u what the estimated trend leaves uncertain.
    """
    explained = whiten(solution.factor, cross.mT)
    trend_error = terms - explained.mT @ solution.white_terms
    return explained, whiten(solution.trend_factor, trend_error.mT)


def variance(solution: Solution, cross: Tensor, terms: Tensor, prior: Tensor | float) -> Tensor:
    """Return the Kriging variance [..., m], with the trend's term (Sasena 2002, eq. 3.13)."""
    explained, uncertain = covariance_factors(solution, cross, terms)
    return remaining_variance(prior, explained) + uncertain.square().sum(-2)


def leave_one_out(solution: Solution) -> tuple[Tensor, Tensor]:
    """Return each sample's error when predicted from the others, and its variance with the nugget.

    Both are [..., n]: eᵢ = (Qy)ᵢ/Qᵢᵢ and 1/Qᵢᵢ, with Q = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹.
    """
    factor = solution.factor
    rows = torch.arange(factor.shape[-1], device=factor.device)
    directions = whiten(solution.trend_factor, solution.white_terms.mT)

    def diagonal(columns: Tensor) -> tuple[Tensor]:
        unit_vectors = (rows[:, None] == columns.mT).to(factor.dtype)
        inverse = whiten(factor, unit_vectors)
        # Qᵢᵢ as a sum of squares, which unlike the difference above cannot come out negative.
        return ((inverse - directions.mT @ (directions @ inverse)).square().sum(-2),)

    size = chunk_rows(factor[..., 0].numel(), factor.device, at_least=512)
    (precision,) = map_rows(diagonal, rows[:, None], size)
    return solution.weights[..., 0] / precision, precision.reciprocal()


def with_level(solution: Solution, level: Tensor) -> Solution:
    """Return `solution` with its constant trend moved to `level` [..., 1, 1]."""
    shift = level - solution.coefficients
    weights = solution.weights - shift * solved_terms(solution)
    return solution._replace(coefficients=level, weights=weights)


def median_level(solution: Solution, sigma: Tensor) -> Tensor:
    """Return the constant trend [..., 1, 1] with the least standardised leave-one-out errors.

    Those are linear in the trend, so a weighted median gives the least sum of their sizes. It stays
    within one standard error of the least-squares estimate, for a process of std `sigma` [...].
    """
    slope = solved_terms(solution)[..., 0]
    shifts = solution.weights[..., 0] / slope.where(slope != 0, 1)  # each cancels one error
    shifts, order = shifts.sort(dim=-1, stable=True)
    _, variances = leave_one_out(solution)
    weight = (slope.abs() * variances.sqrt()).nan_to_num(0, 0)
    cumulative = weight.gather(-1, order).cumsum(-1)
    middle = (cumulative < cumulative[..., -1:] / 2).sum(-1, keepdim=True)
    shift = shifts.gather(-1, middle)[..., None]
    error = sigma[..., None, None] / solution.trend_factor
    return solution.coefficients + shift.clamp(-error, error)


def solved_terms(solution: Solution) -> Tensor:
    """Return R⁻¹F [..., n, t]."""
    return linalg.solve_triangular(solution.factor.mT, solution.white_terms, upper=True)


def leave_groups_out(solution: Solution, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Return errors and variances [..., n], with each of the `groups` [..., n] left out whole."""
    identity = torch.diag_embed(torch.ones_like(solution.factor[..., 0]))
    inverse = whiten(solution.factor, identity)
    directions = whiten(solution.trend_factor, solution.white_terms.mT)
    inverse = inverse - directions.mT @ (directions @ inverse)
    blocks = (inverse.mT @ inverse).mul_(groups[..., None] == groups[..., None, :])
    covariance = torch.linalg.inv_ex(blocks).inverse
    errors = (covariance @ solution.weights)[..., 0]
    return errors, covariance.diagonal(dim1=-2, dim2=-1).abs()
