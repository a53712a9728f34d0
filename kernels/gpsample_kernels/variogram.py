"""The variogram: half the mean squared difference of two outputs, against their distance.

A model gives each pair γᵢⱼ = σ²·((Rᵢᵢ + Rⱼⱼ)/2 − Rᵢⱼ), where R has the nugget on its diagonal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.distances import squared_distances

_TINY = 1e-28  # keeps a logarithm or a quotient finite
_LEAST_GAMMA = 1e-15  # γ/σ², below which there is only rounding error


class Match(NamedTuple):
    """How well [...] a model's variogram fits, the gradient of that in R, and its σ² [...]."""

    value: Tensor
    by_matrix: Tensor | None
    sill: Tensor


def cloud(terms: Tensor, y: Tensor) -> Tensor:
    """Return half the squared differences [..., n, n] of `y` [..., n], less its fitted trend."""
    residual = y[..., None] - terms @ (torch.linalg.pinv(terms) @ y[..., None])
    return (residual - residual.mT).square_().mul_(0.5)


def implied(matrix: Tensor) -> Tensor:
    """Return γ/σ² [..., n, n] for the correlation `matrix`."""
    half = 0.5 * matrix.diagonal(dim1=-2, dim2=-1)
    return (half[..., None] + half[..., None, :]).sub_(matrix)


def match(
    matrix: Tensor, seen: Tensor, weights: Tensor, count: Tensor, with_gradient: bool
) -> Match:
    """Return how well the model's variogram fits the `cloud` that was `seen`, by least squares.

    Each pair has Cressie's (1985) weight 1/γ² times that in `weights`. The equations are then those
    of the pairs' likelihood (Curriero and Lele 1999), which needs no bins, and gives σ² in closed
    form.
    """
    gamma = implied(matrix).clamp_min_(_LEAST_GAMMA)
    ratio = seen / gamma
    sill = (ratio * weights).sum((-2, -1)) + _TINY
    value = -0.5 * count * (sill.log() + (gamma.log() * weights).sum((-2, -1)))
    if not with_gradient:
        return Match(value, None, sill)
    relative = ratio / sill[..., None, None] - 1
    by_gamma = relative * weights / gamma * (0.5 * count[..., None, None])
    return Match(value, torch.diag_embed(by_gamma.sum(-1)) - by_gamma, sill)


def near_pairs(x: Tensor, used: Tensor) -> Tensor:
    """Return symmetric weights [..., n, n] that sum to 1, for pairs of `used` samples.

    A sample's k-th nearest counts 1/k. Long lags would otherwise outnumber the short ones, which
    decide a prediction; this way every scale of distance counts alike.
    """
    low, high = x.aminmax(dim=-2, keepdim=True)
    unit = (x - low) / (high - low).where(high > low, 1)
    pairs = used[..., None] & used[..., None, :]
    pairs.diagonal(dim1=-2, dim2=-1).fill_(False)
    order = squared_distances(unit, unit).where(pairs, torch.inf).argsort(stable=True)
    shares = torch.ones_like(order, dtype=x.dtype).cumsum(-1).reciprocal()
    weights = shares.scatter(-1, order, shares) * pairs
    weights = weights + weights.mT
    return weights / weights.sum((-2, -1), keepdim=True).clamp_min(_TINY)
