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


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    """Return the correlations [..., m, n] of `a` [..., m, d] with `b`, differentiably."""
    if tracked(gamma):
        return plain.anova(a, b, gamma)
    return _Anova.apply(a, b, gamma)


def anova_linearised(z: Tensor, moves: Tensor, gamma: Tensor) -> Linearised:
    """Return `anova(z, z)` without autograd, with its derivatives in c + 1 parameters per input.

    `moves` [..., d, n, c] are the derivatives of `z` [..., n, d] in the first c of those. The last
    is logit γ. Results run over the inputs within each kind of parameter.
    """
    fused_anova = fused.kernel("anova", z)
    contraction = fused.kernel("anova_contraction", z) if fused_anova else None
    if fused_anova and contraction:
        contract = partial(contraction, z, z, gamma)
        return _fused_linearised(fused_anova(z, z, gamma), contract, moves, gamma)

    factors, slope = _factors(z, z, gamma, with_slope=True)
    matrix = factors.prod(-3)
    # With Q the product of the other factors, ∂K/∂zⱼ = γ·Q·slope and ∂K/∂logit γ = (γ − 1)(Q − K).
    others = torch.div(matrix.unsqueeze(-3), factors, out=factors)
    slope.mul_(others)
    excess = others.sub_(matrix.unsqueeze(-3))
    moves = moves * gamma[..., None, None]
    gamma_less_1 = (gamma - 1)[..., None]

    def pullback(grad: Tensor) -> Tensor:
        by_point = (slope.movedim(-3, -2) @ grad[..., None]).movedim(-2, -3)
        by_moves = (by_point * moves).sum(-2).mul_(-2)
        by_gamma = (excess.flatten(-2) @ grad.flatten(-2)[..., None]) * gamma_less_1
        return torch.cat([by_moves, by_gamma], -1).mT.flatten(-2)

    def push(w: Tensor) -> Tensor:
        per_input = w.unsqueeze(-3)
        products = slope @ torch.cat([per_input.expand_as(moves[..., :1]), moves * per_input], -1)
        unmoved, moved = products.split([1, moves.shape[-1]], -1)
        by_gamma = (excess.flatten(-3, -2) @ w).view_as(unmoved) * gamma_less_1[..., None]
        return torch.cat([moved - moves * unmoved, by_gamma], -1).movedim(-3, -1).flatten(-2)

    return Linearised(matrix, pullback, push)


def _fused_linearised(
    matrix: Tensor, contract: Callable[..., Tensor], moves: Tensor, gamma: Tensor
) -> Linearised:
    """`anova_linearised` from a Triton kernel, which never holds a factor for each input."""
    by_parameter = (moves * gamma[..., None, None]).movedim(-3, -2).unbind(-1)
    gamma_less_1 = (gamma - 1)[..., None, :]
    ones = torch.ones_like(by_parameter[0])

    def pullback(grad: Tensor) -> Tensor:
        slope, excess = contract(grad, ones).unbind(-1)
        by_moves = [-2 * slope * move for move in by_parameter]
        return torch.cat([*by_moves, excess * gamma_less_1], -1).sum(-2)

    def push(w: Tensor) -> Tensor:
        slope, excess = contract(w.mT, ones).unbind(-1)
        by_moves = [contract(w.mT, move)[..., 0] - move * slope for move in by_parameter]
        return torch.cat([*by_moves, excess * gamma_less_1], -1)

    return Linearised(matrix, pullback, push)


def _factors(a: Tensor, b: Tensor, gamma: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
    """Each input's factor [..., d, m, n], and its derivative in `b` over γ.

    Unless `with_slope`, the second result is only the memory of the first.
    """
    steps = a.mT.contiguous()[..., None] - b.mT.contiguous()[..., None, :]
    gamma = gamma[..., None, None]
    one = steps.new_ones(())
    root = torch.addcmul(one, steps, steps, out=None if with_slope else steps).rsqrt_()
    if with_slope:
        steps.mul_(root).mul_(root).mul_(root)
    return torch.addcmul(1 - gamma, root, gamma, out=root), steps


class _Anova(torch.autograd.Function):
    """The kernel, with first derivatives in the points but not in γ."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
        ctx.contraction = fused.kernel("anova_contraction", a)
        fused_anova = fused.kernel("anova", a) if ctx.contraction else None
        if fused_anova:
            value = fused_anova(a, b, gamma)
            ctx.save_for_backward(value, a, b, gamma)
            return value

        needs_gradient = any(ctx.needs_input_grad)
        entries = common_shape(a.shape[:-2], b.shape[:-2]).numel()
        rows = chunk_rows(2 * entries * b.shape[-2:].numel(), a.device, at_least=8)
        values = []
        log_slopes = []
        for chunk in a.split(rows, -2):
            factors, slope = _factors(chunk, b, gamma, with_slope=needs_gradient)
            values.append(factors.prod(-3))
            if needs_gradient:
                log_slopes.append(slope.div_(factors))
        value = torch.cat(values, -2)
        ctx.save_for_backward(value, a, b, gamma, *log_slopes)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        value, a, b, gamma, *log_slopes = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(backward_through(plain.anova, (a, b, gamma), grad))
        needs_a, needs_b, _ = ctx.needs_input_grad

        if not log_slopes:  # the forward pass was fused

            def by_first(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
                sums = ctx.contraction(first, second, gamma, weights, torch.ones_like(second))
                return sums[..., 0] * -gamma[..., None, :]

            by_a = by_first(a, b, grad) if needs_a else None
            by_b = by_first(b, a, grad.mT) if needs_b else None
            return by_a, by_b, None

        log_slope = torch.cat(log_slopes, -2) if len(log_slopes) > 1 else log_slopes[0]
        weighted = log_slope * (grad * value).unsqueeze(-3)
        by_a = (weighted.sum(-1) * -gamma[..., None]).mT if needs_a else None
        by_b = (weighted.sum(-2) * gamma[..., None]).mT if needs_b else None
        return by_a, by_b, None
