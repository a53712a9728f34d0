"""Stationary correlation functions of points that are already divided by their lengthscales.

Each has a hand-derived backward pass, so that no [m, n, d] tensor is ever made.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import fused, plain
from gpsample_kernels.autodiff import backward_through, tracked, transformed
from gpsample_kernels.chunks import chunk_rows
from gpsample_kernels.distances import exact_distances, squared_distances
from gpsample_kernels.profiles import LARGEST_EXPONENT, Profile, exponential, kinds_of


class _Radial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, profile: Profile, exact: bool) -> Tensor:
        squared = exact_distances(a, b).square_() if exact else squared_distances(a, b)
        value, decay = profile(squared, any(ctx.needs_input_grad))
        ctx.save_for_backward(a, b, decay)
        ctx.plain = partial(plain.radial, profile=profile, exact=exact)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, decay = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *backward_through(ctx.plain, (a, b), grad), None, None
        pull = grad * decay  # ∂k/∂aᵢ = decay·(bⱼ − aᵢ)
        grad_a = grad_b = None
        if ctx.needs_input_grad[0]:
            grad_a = pull @ b - a * pull.sum(-1)[..., None]
        if ctx.needs_input_grad[1]:
            grad_b = pull.mT @ a - b * pull.sum(-2)[..., None]
        return grad_a, grad_b, None, None


def radial(a: Tensor, b: Tensor, profile: Profile, exact: bool = False) -> Tensor:
    """k(‖aᵢ − bⱼ‖) as [..., m, n], for centred `a` [..., m, d] and `b` [..., n, d].

    `exact` takes distances from differences instead of a matrix product. The exponential profile
    always does, since its cusp would magnify an error of ε in r² to √ε.
    """
    correlate = plain.radial if transformed() else _Radial.apply
    return correlate(a, b, profile, exact or profile is exponential)


def radial_matrix(z: Tensor, profile: Profile) -> Tensor:
    """`radial(z, z)`, in fewer steps where no derivative is wanted."""
    if tracked(z):
        return radial(z, z, profile)
    if matrix := fused.kernel("matrix", z):
        return matrix(z, kinds_of(profile, z))
    return profile(_squared_within(z, profile), False)[0]


def _squared_within(z: Tensor, profile: Profile) -> Tensor:
    return exact_distances(z, z).square_() if profile is exponential else squared_distances(z, z)


class Linearised(NamedTuple):
    """A correlation matrix [..., n, n], and its derivatives in k parameters."""

    matrix: Tensor
    pullback: Callable[[Tensor], Tensor]  # from a gradient in the matrix to that [..., k] in them
    push: Callable[[Tensor], Tensor] | None = None  # from w [..., n, 1] to each ∂R·w, [..., n, k]


def radial_linearised(z: Tensor, profile: Profile) -> Linearised:
    """`radial(z, z)` without autograd, and its derivatives in log ℓ: ∂Rᵢⱼ = decayᵢⱼ·(zᵢ − zⱼ)².

    The gradient must be symmetric, and is overwritten. The matrix's diagonal may be changed freely.
    """
    if (matrix := fused.kernel("matrix", z)) and (contraction := fused.kernel("contraction", z)):
        contract = partial(contraction, z, kinds := kinds_of(profile, z))
        return Linearised(matrix(z, kinds), lambda g: contract(g).sum(-2), lambda w: contract(w.mT))
    value, decay = profile(_squared_within(z, profile), True)
    assert decay is not None

    def pullback(grad: Tensor) -> Tensor:
        pull = grad.mul_(decay)
        return (z * pull.sum(-1, keepdim=True)).sub_(pull @ z).mul_(z).sum(-2).mul_(2)

    def push(w: Tensor) -> Tensor:
        zw, dim = z * w, z.shape[-1]
        zeroth, first, second = (decay @ torch.cat([w, zw, z * zw], -1)).split([1, dim, dim], -1)
        return second.addcmul((z * zeroth).sub_(first, alpha=2), z)

    return Linearised(value, pullback, push)


def _differences(a: Tensor, b: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield a few inputs at a time, with their differences aᵢ − bⱼ as [..., inputs, m, n]."""
    width = chunk_rows(a[..., 0].numel() * b.shape[-2], a.device)
    for start in range(0, a.shape[-1], width):
        inputs = slice(start, start + width)
        yield inputs, a.mT[..., inputs, :, None] - b.mT[..., inputs, None, :]


class _PowerExponential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, exponent: Tensor) -> Tensor:
        total = a.new_zeros(())
        for inputs, h in _differences(a, b):
            total = total + h.abs_().log_().mul_(exponent[..., inputs, None, None]).exp_().sum(-3)
        value = total.clamp_(max=LARGEST_EXPONENT).neg_().exp_()
        ctx.save_for_backward(a, b, exponent, value)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, exponent, value = ctx.saved_tensors
        if torch.is_grad_enabled():
            return (*backward_through(plain.power_exponential, (a, b, exponent), grad),)
        weight = (-grad * value)[..., None, :, :]
        grad_a, grad_b, grad_exponent = [], [], []
        for inputs, h in _differences(a, b):
            power = exponent[..., inputs, None, None]
            coincide = h == 0
            log_size = h.masked_fill_(coincide, 1).abs().log_()
            term = (log_size * power).exp_().masked_fill_(coincide, 0) * weight
            grad_exponent.append((term * log_size).sum((-2, -1)))
            slope = term.mul_(power).div_(h)
            grad_a.append(slope.sum(-1))
            grad_b.append(-slope.sum(-2))
        return torch.cat(grad_a, -2).mT, torch.cat(grad_b, -2).mT, torch.cat(grad_exponent, -1)


def power_exponential(a: Tensor, b: Tensor, exponent: Tensor) -> Tensor:
    """exp(−Σₖ |aᵢₖ − bⱼₖ|^pₖ) as [..., m, n], with `exponent` [..., d] (Sacks et al. 1989)."""
    return (plain.power_exponential if transformed() else _PowerExponential.apply)(a, b, exponent)
