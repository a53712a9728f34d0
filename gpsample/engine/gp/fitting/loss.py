"""What the search for hyperparameters minimises, with its gradient and curvature.

A parameter vector is the family's `theta`; then ln σ², if some of the noise is known; and last the
logarithm of the nugget. The letters are e entries, p parameters and w warps of the outputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.data import System
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.variogram import matched
from gpsample_kernels import gls, likelihood
from gpsample_kernels.transfers import constant


class Parameters(NamedTuple):
    """A parameter vector in its parts."""

    theta: Tensor  # [..., k]
    variance: Tensor | None  # σ² [...], unless it is concentrated out
    nugget: Tensor  # [...]

    @classmethod
    def of(cls, vector: Tensor, system: System) -> "Parameters":
        """The parts of `vector` [..., p]."""
        if system.has_variance:
            return cls(vector[..., :-2], vector[..., -2].exp(), vector[..., -1].exp())
        return cls(vector[..., :-1], None, vector[..., -1].exp())


def merit(
    objective: str, family: Kernel, system: System, vector: Tensor, order: int
) -> list[Tensor]:
    """The log-likelihood [e], or an `objective` on its scale, of the parameters `vector` [e, p].

    Its gradient follows if `order` is at least 1, and its negated curvature if that is 2.
    """
    at = theta, variance, nugget = Parameters.of(vector, system)
    if order == 0:
        matrix = family.matrix(system.x, theta)
    else:
        matrix, pullback, push = family.linearised(system.x, theta)
    matrix = system.with_noise(matrix, nugget, variance)
    if objective == "loo":
        data = system.terms, system.y, system.count
        value, by_matrix, fit = likelihood.loo_accuracy(matrix, *data, order > 0)
        scatter = None
    elif objective == "variogram":
        value, by_matrix, _ = matched(matrix, system, order > 0)
        scatter = None
    else:
        value, fit, scatter, _ = _likelihood(matrix, system, at)
        sigma2 = likelihood.process_variance(fit, system.results) if variance is None else variance
        by_matrix = likelihood.gradient(fit, sigma2) if order else None
    if by_matrix is None:
        return [value]

    by_matrix = system.masked(by_matrix)
    by_diagonal, fitted = by_matrix.diagonal(dim1=-2, dim2=-1), nugget[:, None]
    if system.noise is None:
        by_noise = [by_diagonal.sum(-1) * nugget]
    else:
        fitted = fitted * system.noise.share
        by_noise = [(by_diagonal * fitted).sum(-1)]
    if scatter is not None:
        by_noise[0] += 0.5 * (scatter / sigma2 - (system.results - system.count))
    if objective != "likelihood":
        return [value, _joined(pullback(by_matrix), by_noise, theta)]
    pushed = [fit.weights[..., 0] * fitted]
    if variance is not None:
        by_variance, column = 0.5 * (fit.misfit / variance - system.results), system.y
        if system.noise is not None:
            known = system.noise.variance(variance.new_zeros(()), variance[:, None])
            by_variance = by_variance - (by_diagonal * known).sum(-1)
            column = column - fit.weights[..., 0] * known
        if system.inherited is not None:
            by_variance = by_variance - (by_matrix * system.inherited).sum((-2, -1)) / variance
            column = column - (system.inherited @ fit.weights)[..., 0] / variance[:, None]
        by_noise.insert(0, by_variance)
        pushed.insert(0, column)
    gradient = _joined(pullback(by_matrix), by_noise, theta)
    if order == 1 or push is None:
        return [value, gradient]
    columns = _joined(push(fit.weights), pushed, theta)
    columns = columns if system.mask is None else columns * system.mask[..., None]
    count = system.results if variance is None else None
    curvature = likelihood.information(fit, columns, sigma2, count, scatter, system.pooled)
    return [value, gradient, curvature]


def likeliest_warp(family: Kernel, system: System, vector: Tensor) -> Tensor:
    """The index [e] of the warp that is likeliest with the parameters `vector` [e, p]."""
    at = Parameters.of(vector, system)
    matrix = system.with_noise(family.matrix(system.x, at.theta), at.nugget, at.variance)
    best = _likelihood(matrix, system, at)[3]
    assert best is not None
    return best[:, 0]


def _likelihood(
    matrix: Tensor, system: System, at: Parameters
) -> tuple[Tensor, gls.Solution, Tensor | None, Tensor | None]:
    """The log-likelihood [e], the fit, the repeats' part [e] of its misfit, and any warp [e, 1].

    One factor serves every warp, so the warp is profiled out like the trend and the variance.
    """
    (factor, failed), warps, count = likelihood.factorise(matrix), system.warps, system.results
    squares = system.scatter if warps is None else warps.scatter
    scatter = None if squares is None else squares.sum(-1).view(len(count), -1) / at.nugget[:, None]
    if warps is None:
        fit, best, bonus = gls.solve(factor, system.terms, system.y), None, None
    else:
        bonuses = warps.log_jacobian.sum(-1) - warps.penalty

        def score(misfit: Tensor) -> Tensor:
            misfit = misfit if scatter is None else misfit + scatter
            return bonuses - 0.5 * count[:, None] * misfit.clamp_min(1e-28).log()

        fit, best = gls.solve_best(factor, system.terms, warps.y, score)
        bonus = bonuses.gather(-1, best)[:, 0]
    if scatter is not None:
        scatter = (scatter if best is None else scatter.gather(-1, best))[:, 0]
        fit = fit._replace(misfit=fit.misfit + scatter)
    fit = fit._replace(misfit=system.pooled(fit.misfit))
    if at.variance is None:
        value = likelihood.concentrated(fit, count)
    else:
        value = likelihood.at_variance(fit, count, at.variance)
    if scatter is not None:
        value -= 0.5 * (count - system.count) * at.nugget.log()
    value = value if bonus is None else value + bonus
    return value.masked_fill_(failed, -math.inf), fit, scatter, best


def _joined(own: Tensor, by_noise: list[Tensor], theta: Tensor) -> Tensor:
    """A column for each parameter: the family's `own`, zero for its others, and the noise's."""
    others = constant(0, own).expand(*own.shape[:-1], theta.shape[-1] - own.shape[-1])
    return torch.cat([own, others, *(column[..., None] for column in by_noise)], -1)
