"""Logarithms of normal probabilities, with gradients that stay right far into the tail."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_ENDLESS = 1e100  # stands in for an infinite z, and can still be squared
LEAST_STD = 1e-50


def standardise(gap: Tensor, std: Tensor) -> Tensor:
    """z = gap/σ, finite in value and gradient where the gap is infinite or σ is 0."""
    finite = gap.isfinite()
    z = gap.where(finite, 0) / std.clamp_min(LEAST_STD)
    return z.where(finite, gap.detach()).clamp(-_ENDLESS, _ENDLESS)


def mills_ratio(z: Tensor) -> Tensor:
    """Φ(z)/φ(z)."""
    return math.sqrt(math.pi / 2) * torch.special.erfcx(z * -math.sqrt(0.5))


class _LogCdf(torch.autograd.Function):
    """torch's own derivative subtracts two numbers of size z², and overflows beyond z = −1e9."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        ctx.save_for_backward(z)
        return torch.special.log_ndtr(z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad / mills_ratio(*ctx.saved_tensors)


def log_cdf(z: Tensor) -> Tensor:
    """log Φ(z)."""
    return _LogCdf.apply(z)


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), for low < high."""
    # Mirror the interval into the lower tail, where Φ keeps its digits.
    upper = log_cdf(high.minimum(-low))
    lower = log_cdf(low.minimum(-high))
    return upper + (lower - upper).clamp_max(-1e-300).expm1().neg().log()


class _LogExcess(torch.autograd.Function):
    """log h(z) for h = φ + zΦ, from h(z) = max(z, 0) + φ(z)·(1 − |z|·Φ(−|z|)/φ(z))."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        size, square = z.abs(), z.square()
        ratio = mills_ratio(-size)
        # The bracket cancels far out, where its series takes over.
        bracket = (1 - size * ratio).where(size < 1e3, (square + 3).reciprocal())
        log_density = square.mul_(-0.5).sub_(0.5 * math.log(2 * math.pi))
        density, above = log_density.clamp_min(-700).exp_(), z > 0  # underflow is slow
        excess = z.addcmul(density, bracket)
        if ctx.needs_input_grad[0]:
            ctx.save_for_backward(((1 - density * ratio) / excess).where(above, ratio / bracket))
        return excess.where(above, bracket).log_().add_(log_density.masked_fill_(above, 0))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad * ctx.saved_tensors[0]


def log_excess(z: Tensor) -> Tensor:
    """log E[max(0, z + N)] for a standard normal N."""
    return _LogExcess.apply(z)


def log_partial_moment(z: Tensor, g: float) -> Tensor:
    """log E[max(0, z + N)ᵍ], for any g ≥ 0 and z.

    The usual recursion in g cancels for z ≪ 0. This integrates tᵍ·φ(t − z) over ln t instead, by
    the trapezoid rule about the integrand's one peak: a sum of positive terms, good to 1e-9.
    """
    power = g + 1
    log_peak = 0.5 * math.log(power) + (z / (2 * math.sqrt(power))).asinh()
    peak = log_peak.exp()[..., None]
    step = 0.35 * (peak.square() + power).rsqrt()
    offset = step * torch.arange(-math.ceil(30 + 40 / power), 26, dtype=z.dtype, device=z.device)
    growth = offset.expm1()
    terms = power * (offset - growth) - 0.5 * (peak * growth).square()
    height = power * log_peak - 0.5 * (power / peak[..., 0]).square() - 0.5 * math.log(2 * math.pi)
    return height + (terms.exp().sum(-1) * step[..., 0]).log()
