"""How far each source explains an output: y(x) = c + β·source(x + δ) + a smooth residual.

The residual is a Gaussian process. The evidence for β ≠ 0 is summed over a few of its kernels, a
few sizes of β beside it, and a few of the shift δ, which enters by its first order and is then
refined. The letters are p pairs, n runs, a axes, l kernels and v priors.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.transfer.sources import FEWEST_RUNS, SourceModels
from gpsample_kernels import exact_distances, linalg
from gpsample_kernels.lbfgsb import gradient_of
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import constant

_KERNELS = (*itertools.product((0.1, 0.3, 1), (1e-6, 3e-2)),)  # lengthscale over √a; nugget
_PRIORS = (*itertools.product((1, 10, 1e2, 1e3, 1e5), (0.002, 0.02, 0.07)),)  # β²/σ²; δ's std
_EVIDENT = 1.0  # ln of the Bayes factor, from which a source is used
_LONGEST_SHIFT, _MOST_RUNS = 0.2, 80


class Trust(NamedTuple):
    """Of each pair."""

    evidence: Tensor  # [p]: ln of the Bayes factor
    explained: Tensor  # [p]: the share of the whitened variation that it explains by itself
    scale: Tensor  # [p]: β by itself, in the outputs' units
    shift: Tensor  # [p, a]
    weights: Tensor  # [p]: β beside the other sources of its output; 0 unless it is used

    @property
    def used(self) -> Tensor:
        """[p], true where the evidence is enough."""
        return self.evidence > _EVIDENT


def trust_in(models: SourceModels, x: Tensor, y: Tensor, movable: Tensor) -> Trust:
    """From the runs `x` [n, a] with the outputs `y` [p, n]. Only `movable` [a] axes shift."""
    if len(x) > _MOST_RUNS:
        rows = torch.linspace(0, len(x) - 1, _MOST_RUNS, device=x.device).long()
        x, y = x[rows], y[:, rows]
    known, shift = y.isfinite(), x.new_zeros(len(y), x.shape[-1])
    y = y - y.nanmean(-1, keepdim=True).nan_to_num(0)
    factor, free = _factors(x, known), (known.sum(-1) - 1).clamp_min(1)[:, None, None]
    size, spread = constant(_PRIORS, x).T
    stds = size.sqrt()[:, None] * torch.cat([spread[:, None] ** 0, spread[:, None] * movable], -1)
    for _ in range(2):
        values, slopes = _linearised(models, x, shift)
        columns = [y[..., None], values[..., None] - slopes @ shift[..., None], slopes]
        white, level = _whitened(factor, torch.cat(columns, -1), known)
        left, coefficients, penalty = _regression(white[:, :, None], stds)
        plain = white[..., 0].square().sum(-1, True).clamp_min(1e-300)
        scores = (level[..., None] - penalty - free / 2 * left.log()).flatten(1)
        best = scores.argmax(-1)
        own = coefficients.flatten(1, 2)[torch.arange(len(y), device=x.device), best]
        shift = (own[:, 1:] / own[:, :1]).nan_to_num(0).clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    without = (level[..., None] - free / 2 * plain.log()).logsumexp((1, 2))
    evidence = scores.logsumexp(-1) - math.log(len(_PRIORS)) - without
    enough = (known.sum(-1) >= FEWEST_RUNS) & (y.nan_to_num(0).abs().amax(-1) > 0)
    explained = 1 - (left / plain).flatten(1).gather(-1, best[:, None])[:, 0]
    scale = own[:, 0] / models.std[:, 0]
    found = Trust(evidence.where(enough, 0).nan_to_num(0), explained, scale, shift, 0 * scale)
    # Each used source is regressed again beside the others of its output, under its own kernel.
    alike = x.new_tensor([[a == b for _, a in models.pairs] for _, b in models.pairs]) * found.used
    values = (models(x + shift[:, None]) / models.std).T.expand(len(y), -1, -1)
    kernel = factor.take_along_dim((best // len(_PRIORS))[:, None, None, None], 1)
    white = _whitened(kernel, torch.cat([y[..., None], values], -1), known)[0][:, 0]
    together = _regression(white, alike * stds[best % len(_PRIORS), 0])[1]
    leader = found.evidence.where(alike > 0, -math.inf).argmax(-1)
    weights = together.gather(0, leader[None])[0] * found.used / models.std[:, 0]
    return found._replace(weights=weights)


def _linearised(models: SourceModels, x: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's standardised values [p, n] at `x` + `shift`, and their slopes [p, n, a]."""
    with torch.enable_grad():
        at = (x + shift[:, None]).requires_grad_()
        values = models(at) / models.std
        return values.detach(), gradient_of(values, at)


def _factors(x: Tensor, known: Tensor) -> Tensor:
    """The Cholesky factors [p, l, n, n] of Matérn 5/2 kernels among the `known` [p, n] runs."""
    length, nugget = constant(_KERNELS, x).T[..., None, None]
    squared = (exact_distances(x, x) / length).square() / x.shape[-1]
    (correlations,) = matern52(squared, with_decay=False)
    both, identity = (known[:, None] & known[..., None])[:, None], x[:, 0].pow(0).diag_embed()
    matrix = correlations + nugget * identity
    return torch.linalg.cholesky_ex(matrix.where(both, identity)).L


def _whitened(factor: Tensor, columns: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """`columns` [p, n, c] whitened and less a constant, and each kernel's ln normaliser [p, l]."""
    columns = torch.cat([known[..., None], columns.where(known[..., None], 0)], -1)
    white = linalg.solve_triangular(factor, columns[:, None], upper=False)
    norm = white[..., :1].norm(dim=-2, keepdim=True).clamp_min(1e-300)
    ones, rest = white[..., :1] / norm, white[..., 1:]
    level = -factor.diagonal(0, -2, -1).log().sum(-1) - norm[..., 0, 0].log()
    return rest - ones @ (ones.mT @ rest), level


def _regression(white: Tensor, stds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Ridge regression of the first of the columns [..., n, 1 + c] on the others.

    Their coefficients have the prior `stds` [..., c]. It gives the penalised sum of squares [...],
    the coefficients [..., c], and half the log-determinant [...] that they cost.
    """
    gram = white.mT @ white
    inner = gram[..., 1:, 1:] * stds[..., None] * stds[..., None, :]
    factor = torch.linalg.cholesky_ex(inner + torch.ones_like(inner[..., 0]).diag_embed()).L
    pulled = gram[..., 1:, :1] * stds[..., None]
    solved = linalg.cholesky_solve(factor, pulled)
    left = (gram[..., 0, 0] - (pulled * solved).sum((-2, -1))).maximum(1e-12 * gram[..., 0, 0])
    return left.clamp_min(1e-300), solved[..., 0] * stds, factor.diagonal(0, -2, -1).log().sum(-1)
