"""The ANOVA kernel Πⱼ(1 − γⱼ + γⱼ/√(1 + hⱼ²)), for steps h that are already in lengthscales.

Multiplied out, it has a term for each set of inputs, weighted by the product of their γ. So small γ
make a function additive, and γ = 1 lets all inputs interact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample_kernels import fused, plain
from gpsample_kernels.autodiff import backward_through, tracked
from gpsample_kernels.chunks import chunk_rows, common_shape
from gpsample_kernels.correlations import Linearised


def _factors(a: Tensor, b: Tensor, gamma: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
    """Each input's factor [..., d, m, n], and if asked its derivative in `b`, over γ."""
    steps = a.mT.contiguous()[..., None] - b.mT.contiguous()[..., None, :]
    one, gamma = steps.new_ones(()), gamma[..., None, None]
    value = torch.addcmul(one, steps, steps, out=None if with_slope else steps).rsqrt_()
    if with_slope:
        steps.mul_(value).mul_(value).mul_(value)
    return torch.addcmul(1 - gamma, value, gamma, out=value), steps


class _Anova(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
        ctx.contract = fused.kernel("anova_contraction", a)
        if ctx.contract and (kernel := fused.kernel("anova", a)):
            ctx.save_for_backward(value := kernel(a, b, gamma), a, b, gamma)
            return value
        entries = common_shape(a.shape[:-2], b.shape[:-2]).numel()
        needed = any(ctx.needs_input_grad)
        values, slopes = [], []
        for rows in a.split(chunk_rows(2 * entries * b.shape[-2:].numel(), a.device, 8), -2):
            factors, slope = _factors(rows, b, gamma, needed)
            values.append(factors.prod(-3))
            slopes += [slope.div_(factors)] if needed else []
        ctx.save_for_backward(value := torch.cat(values, -2), a, b, gamma, *slopes)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        value, a, b, gamma, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled():
            return (*backward_through(plain.anova, (a, b, gamma), grad),)
        if not slopes:
            ends = zip(ctx.needs_input_grad, (a, b), (b, a), (grad, grad.mT), strict=False)
            found = (
                ctx.contract(p, q, gamma, g, torch.ones_like(q))[..., 0] if needed else None
                for needed, p, q, g in ends
            )
            return *(None if own is None else own * -gamma[..., None, :] for own in found), None
        slope = torch.cat(slopes, -2) if len(slopes) > 1 else slopes[0]
        pull, gamma = slope * (grad * value).unsqueeze(-3), gamma[..., None]
        by_a = (pull.sum(-1) * -gamma).mT if ctx.needs_input_grad[0] else None
        return by_a, (pull.sum(-2) * gamma).mT if ctx.needs_input_grad[1] else None, None


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    """The correlations [..., m, n] of `a` [..., m, d] and `b` [..., n, d], with gradients."""
    return (plain.anova if tracked(gamma) else _Anova.apply)(a, b, gamma)


def anova_linearised(z: Tensor, moves: Tensor, gamma: Tensor) -> Linearised:
    """`anova(z, z)` without autograd, and its derivatives in c + 1 parameters of each input.

    `moves` [..., d, n, c] are the derivatives of `z` [..., n, d] in the first c of those. The last
    is logit γ. Results run over the inputs within each kind of parameter.
    """
    if (kernel := fused.kernel("anova", z)) and (contract := fused.kernel("anova_contraction", z)):
        return _fused(kernel(z, z, gamma), partial(contract, z, z, gamma), moves, gamma)
    factors, slope = _factors(z, z, gamma, True)
    matrix = factors.prod(-3)
    # With Q the product of the other factors, ∂K/∂zⱼ = γ·Q·slope and ∂K/∂logit γ = (γ − 1)(Q − K).
    others = torch.div(matrix.unsqueeze(-3), factors, out=factors)
    slope, excess = slope.mul_(others), others.sub_(matrix.unsqueeze(-3))
    moves, rest = moves * gamma[..., None, None], (gamma - 1)[..., None]

    def pullback(grad: Tensor) -> Tensor:
        by_point = (slope.movedim(-3, -2) @ grad[..., None]).movedim(-2, -3)
        by_gamma = excess.flatten(-2) @ grad.flatten(-2)[..., None]
        return torch.cat([(by_point * moves).sum(-2).mul_(-2), by_gamma * rest], -1).mT.flatten(-2)

    def push(w: Tensor) -> Tensor:
        each = w.unsqueeze(-3)
        products = slope @ torch.cat([each.expand_as(moves[..., :1]), moves * each], -1)
        plain, moved = products.split([1, moves.shape[-1]], -1)
        by_gamma = (excess.flatten(-3, -2) @ w).view_as(plain) * rest[..., None]
        return torch.cat([moved - moves * plain, by_gamma], -1).movedim(-3, -1).flatten(-2)

    return Linearised(matrix, pullback, push)


def _fused(
    matrix: Tensor, contract: Callable[..., Tensor], moves: Tensor, gamma: Tensor
) -> Linearised:
    """`anova_linearised` from a kernel that never holds a factor for each input."""
    each = (moves * gamma[..., None, None]).movedim(-3, -2).unbind(-1)
    rest, ones = (gamma - 1)[..., None, :], torch.ones_like(each[0])

    def pullback(grad: Tensor) -> Tensor:
        slope, excess = contract(grad, ones).unbind(-1)
        return torch.cat([*(-2 * slope * move for move in each), excess * rest], -1).sum(-2)

    def push(w: Tensor) -> Tensor:
        slope, excess = contract(w.mT, ones).unbind(-1)
        moved = (contract(w.mT, move)[..., 0] - move * slope for move in each)
        return torch.cat([*moved, excess * rest], -1)

    return Linearised(matrix, pullback, push)
