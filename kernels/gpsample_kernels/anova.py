"""The ANOVA kernel Πⱼ(1 − γⱼ + γⱼ·k(aⱼ − bⱼ)), of points already divided by their lengthscales.

Multiplied out, it has a term for each set of inputs, weighted by the product of their γ. So small γ
make a function additive, and γ = 1 lets all inputs interact.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpsample_kernels.chunks import chunk_rows, common_shape
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.profiles import Profile


def _factors(
    a: Tensor, b: Tensor, gamma: Tensor, profile: Profile, with_slope: bool
) -> tuple[Tensor, Any]:
    """Each input's factor [..., d, m, n], and the derivative of its logarithm in b, over γ."""
    steps = a.mT.contiguous()[..., None] - b.mT.contiguous()[..., None, :]
    value, decay = profile(steps.square() if with_slope else steps.square_(), with_slope)
    slope = None if decay is None else steps.mul_(decay)
    factors = value.mul_(gamma[..., None, None]).add_(1 - gamma[..., None, None])
    return factors, None if slope is None else slope.div_(factors)


def _strips(a: Tensor, b: Tensor) -> Iterator[slice]:
    """Rows of `a`, few enough at a time for all their factors to stay in the cache."""
    entries = common_shape(a.shape[:-2], b.shape[:-2]).numel()
    rows = chunk_rows(4 * entries * b.shape[-2] * b.shape[-1], a.device, at_least=8)
    return (slice(start, start + rows) for start in range(0, max(a.shape[-2], 1), rows))


class _Anova(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, gamma: Tensor, profile: Profile) -> Tensor:
        values, ctx.slopes = [], []
        for rows in _strips(a, b):
            factors, slope = _factors(a[..., rows, :], b, gamma, profile, any(ctx.needs_input_grad))
            values.append(factors.prod(-3))
            ctx.slopes.append(slope)
        ctx.save_for_backward(value := torch.cat(values, -2), gamma)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        value, gamma = ctx.saved_tensors
        pull, gamma = torch.cat(ctx.slopes, -2).mul_((grad * value).unsqueeze(-3)), gamma[..., None]
        by_a = (pull.sum(-1) * -gamma).mT if ctx.needs_input_grad[0] else None
        return by_a, (pull.sum(-2) * gamma).mT if ctx.needs_input_grad[1] else None, None, None


def anova(a: Tensor, b: Tensor, gamma: Tensor, profile: Profile) -> Tensor:
    """The correlations [..., m, n] of `a` [..., m, d] and `b` [..., n, d], differentiable in those.

    `gamma` [..., d] must be below 1, and `profile` acts on [..., d, m, n].
    """
    return _Anova.apply(a, b, gamma, profile)


def anova_linearised(z: Tensor, moves: Tensor, gamma: Tensor, profile: Profile) -> Linearised:
    """`anova(z, z)` without autograd, and its derivatives in c + 1 parameters of each input.

    `moves` [..., d, n, c] are the derivatives of `z` [..., n, d] in the first c of those. The last
    is logit γ. Results run over the inputs within each kind of parameter.
    """
    factors, slope = _factors(z, z, gamma, profile, True)
    matrix = factors.prod(-3)
    # With K the matrix and f a factor, ∂K/∂zⱼ = γ·K·slope, and ∂K/∂logit γ = (1 − γ)·K·(1 − 1/f).
    slope, shortfall = slope.mul_(matrix.unsqueeze(-3)), factors.reciprocal_().neg_().add_(1)
    moves, rest = moves * gamma[..., None, None], (1 - gamma)[..., None]
    shortfall = shortfall.mul_(matrix.unsqueeze(-3))

    def pullback(grad: Tensor) -> Tensor:
        by_point = (slope.movedim(-3, -2) @ grad[..., None]).movedim(-2, -3)
        by_gamma = shortfall.flatten(-2) @ grad.flatten(-2)[..., None]
        return torch.cat([(by_point * moves).sum(-2).mul_(-2), by_gamma * rest], -1).mT.flatten(-2)

    def push(w: Tensor) -> Tensor:
        each = w.unsqueeze(-3)
        plain, moved = (
            slope @ torch.cat([each.expand_as(moves[..., :1]), moves * each], -1)
        ).split([1, moves.shape[-1]], -1)
        by_gamma = (shortfall.flatten(-3, -2) @ w).view_as(plain) * rest[..., None]
        return torch.cat([moved - moves * plain, by_gamma], -1).movedim(-3, -1).flatten(-2)

    return Linearised(matrix, pullback, push)
