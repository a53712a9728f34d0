"""Logarithms of normal probabilities, with gradients that stay right far into the tail."""

import math
from typing import Any

import torch
from torch import Tensor

_ENDLESS = 1e100  # stands in for an infinite z, and can still be squared
_LEAST_STD = 1e-50


def standardise(gap: Tensor, std: Tensor) -> Tensor:
    """z = gap/σ, finite in value and gradient where the gap is infinite or σ is 0."""
    finite = gap.isfinite()
    z = gap.where(finite, 0) / std.clamp_min(_LEAST_STD)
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
