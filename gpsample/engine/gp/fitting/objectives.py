"""What the search for hyperparameters maximises, with its gradient and curvature.

That is the log marginal likelihood, or the leave-one-out accuracy or the variogram's fit on the
same scale. The trend's coefficients are concentrated out, and so is σ² where it can be.

Each objective gives its gradient in the matrix R, and the kernel pulls that back to its parameters.
The letters are e entries, n samples, p parameters and w warps of the outputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.data.system import KrigingSystem, WarpedOutputs
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.variogram import match_variogram
from gpsample_kernels import gls, likelihood
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.transfers import constant


class Parameters(NamedTuple):
    """The parts of a parameter vector, which holds `theta`, any ln σ², and last ln(nugget)."""

    theta: Tensor  # [..., k], the kernel's
    variance: Tensor | None  # σ² [...], unless it is concentrated out
    nugget: Tensor  # [...]

    @classmethod
    def of(cls, vector: Tensor, system: KrigingSystem) -> "Parameters":
        """Return the parts of `vector` [..., p]."""
        nugget = vector[..., -1].exp()
        if system.variance_is_parameter:
            return cls(theta=vector[..., :-2], variance=vector[..., -2].exp(), nugget=nugget)
        return cls(theta=vector[..., :-1], variance=None, nugget=nugget)


def nugget_places(family: Kernel, system: KrigingSystem) -> list[int]:
    """Return the places, from the end of a parameter vector, of the nuggets in the kernel."""
    after_theta = 2 if system.variance_is_parameter else 1
    return [place - after_theta for place in family.nuggets]


def evaluate(
    objective: str, family: Kernel, system: KrigingSystem, vector: Tensor, order: int
) -> list[Tensor]:
    """Return the `objective` [e] at the parameters `vector` [e, p], and its derivatives.

    The gradient [e, p] follows if `order` is at least 1. If that is 2, the likelihood also gives
    its average information [e, p, p], which stands in for the negated Hessian.
    """
    parameters = Parameters.of(vector, system)
    theta, variance, nugget = parameters
    if order == 0:
        matrix = system.with_noise(family.matrix(system.x, theta), nugget, variance)
        if objective == "likelihood":
            return [_likelihood(matrix, system, parameters).value]
        return [_other_objective(objective, matrix, system, with_gradient=False)[0]]

    kernel = family.linearised(system.x, theta)
    matrix = system.with_noise(kernel.matrix, nugget, variance)
    if objective == "likelihood":
        return _likelihood_with_derivatives(kernel, matrix, system, parameters, order)
    value, by_matrix = _other_objective(objective, matrix, system, with_gradient=True)
    assert by_matrix is not None
    by_matrix = system.masked(by_matrix)
    by_log_nugget, _ = _nugget_derivatives(by_matrix.diagonal(dim1=-2, dim2=-1), system, nugget)
    return [value, _by_parameter(kernel.pullback(by_matrix), [by_log_nugget], theta)]


def likeliest_warp(family: Kernel, system: KrigingSystem, vector: Tensor) -> Tensor:
    """Return the index [e] of the likeliest of the system's warps, at the parameters `vector`."""
    parameters = Parameters.of(vector, system)
    correlations = family.matrix(system.x, parameters.theta)
    matrix = system.with_noise(correlations, parameters.nugget, parameters.variance)
    warp_choice = _likelihood(matrix, system, parameters).warp_choice
    assert warp_choice is not None
    return warp_choice[:, 0]


def _other_objective(
    objective: str, matrix: Tensor, system: KrigingSystem, with_gradient: bool
) -> tuple[Tensor, Tensor | None]:
    """The objective [e] "loo" or "variogram", and if asked its gradient in the `matrix`."""
    if objective == "loo":
        accuracy = likelihood.loo_accuracy(
            matrix, system.terms, system.y, system.count, with_gradient=with_gradient
        )
        return accuracy.value, accuracy.by_matrix
    match = match_variogram(matrix, system, with_gradient)
    return match.value, match.by_matrix


class _Likelihood(NamedTuple):
    """A log-likelihood [e], and what was found on the way to it."""

    value: Tensor
    solution: gls.Solution
    scatter: Tensor | None  # [e], the repeats' part in the solution's misfit
    warp_choice: Tensor | None  # [e, 1]


def _likelihood(matrix: Tensor, system: KrigingSystem, parameters: Parameters) -> _Likelihood:
    """The log-likelihood for this `matrix` R [e, n, n]; −∞ where that does not factorise."""
    factor, failed = likelihood.factorise(matrix)
    count = system.freedom
    warps = system.warps
    scatter = system.scatter if warps is None else warps.scatter
    if scatter is not None:
        scatter = scatter.sum(-1).view(len(count), -1) / parameters.nugget[:, None]

    warp_choice = warp_term = None
    if warps is None:
        solution = gls.solve(factor, system.terms, system.y)
    else:
        solution, warp_choice, warp_term = _best_warp(factor, system.terms, warps, scatter, count)
    if scatter is not None:
        scatter = (scatter if warp_choice is None else scatter.gather(-1, warp_choice))[:, 0]
        solution = solution._replace(misfit=solution.misfit + scatter)
    solution = solution._replace(misfit=system.pooled(solution.misfit))

    if parameters.variance is None:
        value = likelihood.concentrated(solution, count)
    else:
        value = likelihood.at_variance(solution, count, parameters.variance)
    if scatter is not None:  # the repeats' part in the determinant
        value -= 0.5 * (system.result_count - system.count) * parameters.nugget.log()
    if system.restricted:
        value = value + likelihood.restriction(solution)
    if warp_term is not None:
        value = value + warp_term
    return _Likelihood(value.masked_fill_(failed, -math.inf), solution, scatter, warp_choice)


def _best_warp(
    factor: Tensor, terms: Tensor, warps: WarpedOutputs, scatter: Tensor | None, count: Tensor
) -> tuple[gls.Solution, Tensor, Tensor]:
    """The likeliest warp's solution, its index [e, 1], and its log-Jacobian less its penalty [e].

    One Cholesky `factor` serves every warp, so the warp is profiled out like the trend and σ².
    """
    warp_terms = warps.log_jacobian.sum(-1) - warps.penalty

    def log_likelihood(misfit: Tensor) -> Tensor:
        """[e, w], without the terms that all the warps share."""
        if scatter is not None:
            misfit = misfit + scatter
        return warp_terms - 0.5 * count[:, None] * misfit.clamp_min(1e-28).log()

    solution, index = gls.solve_best(factor, terms, warps.y, log_likelihood)
    return solution, index, warp_terms.gather(-1, index)[:, 0]


def _likelihood_with_derivatives(
    kernel: Linearised, matrix: Tensor, system: KrigingSystem, parameters: Parameters, order: int
) -> list[Tensor]:
    """`evaluate` of the likelihood, for an `order` of 1 or 2.

    The average information needs a column ∂R·α for each parameter, with the weights α of the
    solution (Gilmour et al. 1995).
    """
    theta, variance, nugget = parameters
    value, solution, scatter, _ = _likelihood(matrix, system, parameters)
    count = system.freedom
    sigma_squared = likelihood.process_variance(solution, count) if variance is None else variance
    by_matrix = likelihood.gradient(solution, sigma_squared)
    if system.restricted:
        by_matrix += likelihood.restriction_gradient(solution)
    by_matrix = system.masked(by_matrix)
    by_diagonal = by_matrix.diagonal(dim1=-2, dim2=-1)

    by_log_nugget, fitted_noise = _nugget_derivatives(by_diagonal, system, nugget)
    if scatter is not None:
        by_log_nugget += 0.5 * (scatter / sigma_squared - (system.result_count - system.count))
    slopes = [by_log_nugget]
    columns = [solution.weights[..., 0] * fitted_noise]
    if variance is not None:
        slope, column = _variance_derivatives(by_matrix, solution, system, variance, count)
        slopes.insert(0, slope)
        columns.insert(0, column)
    gradient = _by_parameter(kernel.pullback(by_matrix), slopes, theta)
    if order == 1 or kernel.push is None:
        return [value, gradient]

    pushed = _by_parameter(kernel.push(solution.weights), columns, theta)
    if system.mask is not None:
        pushed = pushed * system.mask[..., None]
    information = likelihood.information(
        solution,
        pushed,
        variance=sigma_squared,
        count=count if variance is None else None,
        scatter=scatter,
        pooled=system.pooled,
    )
    return [value, gradient, information]


def _nugget_derivatives(
    by_diagonal: Tensor, system: KrigingSystem, nugget: Tensor
) -> tuple[Tensor, Tensor]:
    """The derivatives in ln(nugget) of the objective [e], and of R's diagonal [e, n or 1].

    `by_diagonal` [e, n] is the objective's gradient in that diagonal.
    """
    if system.noise is None:
        return by_diagonal.sum(-1) * nugget, nugget[:, None]
    fitted_noise = nugget[:, None] * system.noise.share
    return (by_diagonal * fitted_noise).sum(-1), fitted_noise


def _variance_derivatives(
    by_matrix: Tensor,
    solution: gls.Solution,
    system: KrigingSystem,
    variance: Tensor,
    count: Tensor,
) -> tuple[Tensor, Tensor]:
    """The likelihood's slope [e] in ln σ², and that parameter's column [e, n] for the information.

    σ² scales all of the covariance but the known noise and the inherited errors, whose parts are
    therefore taken off.
    """
    slope = 0.5 * (solution.misfit / variance - count)
    column = system.y
    if system.noise is not None:
        known = system.noise.variance(fitted=variance.new_zeros(()), unit=variance[:, None])
        slope = slope - (by_matrix.diagonal(dim1=-2, dim2=-1) * known).sum(-1)
        column = column - solution.weights[..., 0] * known
    if system.inherited is not None:
        slope = slope - (by_matrix * system.inherited).sum((-2, -1)) / variance
        column = column - (system.inherited @ solution.weights)[..., 0] / variance[:, None]
    return slope, column


def _by_parameter(of_kernel: Tensor, of_others: list[Tensor], theta: Tensor) -> Tensor:
    """One column [..., p] for each parameter: those `of_kernel`, and then those `of_others`.

    The kernel leaves out the last of its `theta` if they are never fitted, and those get zeros.
    """
    left_out = theta.shape[-1] - of_kernel.shape[-1]
    zeros = constant(0, of_kernel).expand(*of_kernel.shape[:-1], left_out)
    return torch.cat([of_kernel, zeros, *(column[..., None] for column in of_others)], -1)
