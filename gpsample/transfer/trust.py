"""How far each source explains an output: y(x) = c + β·source(x + δ) + a smooth residual.

The residual is a Gaussian process. The evidence for β ≠ 0 is summed over a few of its kernels, a
few sizes of β beside it, and a few of the shift δ, which enters by its first order and is then
refined. The letters are p pairs of a source and an output, n runs, a axes, l kernels and v priors.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.transfer.sources import FEWEST_RUNS, SourceModels
from gpsample_kernels import exact_distances, gls, likelihood
from gpsample_kernels.cholesky import half_log_det, nugget_cholesky
from gpsample_kernels.lbfgsb import gradient_of
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import constant

# Each kernel is a lengthscale over √a, and a nugget.
_KERNELS = tuple(itertools.product((0.1, 0.3, 1), (1e-6, 3e-2)))
# Each prior is the variance of β over that of the residual, and the std of δ.
_PRIORS = tuple(itertools.product((1, 10, 1e2, 1e3, 1e5), (0.002, 0.02, 0.07)))
_LEAST_EVIDENCE = 1.0  # ln of the Bayes factor, from which a source is used
_LINEARISATIONS = 2  # at no shift, and then at the shift that this gave
_LONGEST_SHIFT = 0.2
_MOST_RUNS = 80


class Trust(NamedTuple):
    """What the runs say of each pair of a source and an output."""

    evidence: Tensor  # [p]: ln of the Bayes factor
    explained: Tensor  # [p]: the share of the whitened variation that it explains by itself
    scale: Tensor  # [p]: β by itself, in the outputs' units
    shift: Tensor  # [p, a]
    weights: Tensor  # [p]: β beside the other sources of its output; 0 unless it is used

    @property
    def used(self) -> Tensor:
        """Whether [p] the evidence is enough."""
        return self.evidence > _LEAST_EVIDENCE


def trust_in(models: SourceModels, x: Tensor, y: Tensor, movable: Tensor) -> Trust:
    """Return the trust that the sources earn at the runs `x` [n, a] with the outputs `y` [p, n].

    Only the `movable` [a] axes shift.
    """
    if len(x) > _MOST_RUNS:
        rows = torch.linspace(0, len(x) - 1, _MOST_RUNS, device=x.device).long()
        x = x[rows]
        y = y[:, rows]
    known = y.isfinite()
    y = y - y.nanmean(-1, keepdim=True).nan_to_num(0)
    factors = _kernel_factors(x, known)
    prior_stds = _prior_stds(x, movable)

    shift = x.new_zeros(len(y), x.shape[-1])
    for _ in range(_LINEARISATIONS):
        columns = torch.cat([y[..., None], _linearised(models, x, shift)], -1)
        fit = _fit_each_source(factors, columns, known, prior_stds)
        shift = (fit.coefficients[:, 1:] / fit.coefficients[:, :1]).nan_to_num(0)
        shift = shift.clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)

    can_tell = (known.sum(-1) >= FEWEST_RUNS) & (y.nan_to_num(0).abs().amax(-1) > 0)
    scale = fit.coefficients[:, 0] / models.std[:, 0]
    trust = Trust(
        evidence=fit.evidence.where(can_tell, 0).nan_to_num(0),
        explained=fit.explained,
        scale=scale,
        shift=shift,
        weights=torch.zeros_like(scale),
    )

    # Each used source is regressed again beside the others of its output, under its own kernel.
    values = (models(x + shift[:, None]) / models.std).T.expand(len(y), -1, -1)
    factor = factors.take_along_dim(fit.kernel[:, None, None, None], 1)
    white = _less_constant(factor, torch.cat([y[..., None], values], -1), known).white_residual
    weights = _joint_weights(models, trust, white[:, 0], prior_stds[fit.prior, 0])
    return trust._replace(weights=weights)


class _SourceFit(NamedTuple):
    """Each pair's evidence, and its fit under the likeliest kernel and prior."""

    evidence: Tensor  # [p]
    explained: Tensor  # [p]
    coefficients: Tensor  # [p, 1 + a]: β and βδ, for the standardised source
    kernel: Tensor  # [p], an index
    prior: Tensor  # [p], an index


def _fit_each_source(
    factors: Tensor, columns: Tensor, known: Tensor, prior_stds: Tensor
) -> _SourceFit:
    """Regress each output on its source alone. `columns` [p, n, 2 + a] holds the output first."""
    regression = _less_constant(factors, columns, known)
    white = regression.white_residual
    kernel_cost = regression.restricted_half_log_det[..., None]
    dof = (known.sum(-1) - 1).clamp_min(1)[:, None, None].to(white)

    ridge = _ridge_regression(white[:, :, None], prior_stds)
    with_source = likelihood.profiled(ridge.misfit.log(), dof, kernel_cost + ridge.half_log_det)
    with_source = with_source.flatten(1)
    plain_misfit = white[..., 0].square().sum(-1, keepdim=True).clamp_min(1e-300)
    without_source = likelihood.profiled(plain_misfit.log(), dof, kernel_cost).flatten(1)

    best = with_source.argmax(-1)
    pairs = torch.arange(len(best), device=best.device)
    return _SourceFit(
        evidence=with_source.logsumexp(-1) - math.log(len(_PRIORS)) - without_source.logsumexp(-1),
        explained=1 - (ridge.misfit / plain_misfit).flatten(1)[pairs, best],
        coefficients=ridge.coefficients.flatten(1, 2)[pairs, best],
        kernel=best // len(_PRIORS),
        prior=best % len(_PRIORS),
    )


def _joint_weights(models: SourceModels, trust: Trust, white: Tensor, prior_std: Tensor) -> Tensor:
    """Each source's β [p] beside the others, under the kernel of its output's best source.

    `white` [p, n, 1 + p] holds each pair's output and then all the sources, under its own kernel.
    """
    outputs = [output for _, output in models.pairs]
    same_output = white.new_tensor([[ours == theirs for theirs in outputs] for ours in outputs])
    takes_part = same_output * trust.used
    coefficients = _ridge_regression(white, takes_part * prior_std).coefficients
    best_source = trust.evidence.where(takes_part > 0, -math.inf).argmax(-1)
    return coefficients.gather(0, best_source[None])[0] * trust.used / models.std[:, 0]


def _linearised(models: SourceModels, x: Tensor, shift: Tensor) -> Tensor:
    """The terms [p, n, 1 + a] of β and βδ: each standardised source's tangent at `x` + `shift`."""
    with torch.enable_grad():
        shifted = (x + shift[:, None]).requires_grad_()
        values = models(shifted) / models.std
        slopes = gradient_of(values, shifted)
    intercepts = values.detach()[..., None] - slopes @ shift[..., None]
    return torch.cat([intercepts, slopes], -1)


def _prior_stds(x: Tensor, movable: Tensor) -> Tensor:
    """The stds [v, 1 + a] of β and βδ under each prior, relative to the residual's."""
    variance, shift_std = constant(_PRIORS, x).T[..., None]
    return variance.sqrt() * torch.cat([torch.ones_like(shift_std), shift_std * movable], -1)


def _kernel_factors(x: Tensor, known: Tensor) -> Tensor:
    """The Cholesky factors [p, l, n, n] of Matérn 5/2 kernels among the `known` [p, n] runs."""
    lengthscale, nugget = constant(_KERNELS, x).T[..., None]
    squared = (exact_distances(x, x) / lengthscale[..., None]).square() / x.shape[-1]
    (correlations,) = matern52(squared, with_decay=False)
    return nugget_cholesky(correlations, nugget, used=known[:, None])


def _less_constant(factors: Tensor, columns: Tensor, known: Tensor) -> gls.Regression:
    """The regression [p, l] of the `columns` [p, n, c] on a constant, at the `known` runs."""
    is_known = known[:, None, :, None]
    return gls.regress(factors, is_known.to(columns), columns[:, None].where(is_known, 0))


class _RidgeFit(NamedTuple):
    misfit: Tensor  # [...]: the penalised sum of squares
    coefficients: Tensor  # [..., c]
    half_log_det: Tensor  # [...]: what the coefficients cost in log-evidence


def _ridge_regression(white: Tensor, prior_stds: Tensor) -> _RidgeFit:
    """Regress the first of the columns [..., n, 1 + c] on the others, with these `prior_stds`."""
    gram = white.mT @ white
    total_squares = gram[..., 0, 0]
    # In units of their prior stds, the coefficients have the prior precision I.
    precision = gram[..., 1:, 1:] * prior_stds[..., None] * prior_stds[..., None, :]
    precision.diagonal(dim1=-2, dim2=-1).add_(1)
    projection = gram[..., 1:, :1] * prior_stds[..., None]
    factor, coefficients = gls.solve_normal_equations(precision, projection)
    misfit = total_squares - (projection * coefficients).sum((-2, -1))
    return _RidgeFit(
        misfit=misfit.maximum(1e-12 * total_squares).clamp_min(1e-300),
        coefficients=coefficients[..., 0] * prior_stds,
        half_log_det=half_log_det(factor),
    )
