"""Stationary correlation functions of points that are already divided by their lengthscales.

Each has a hand-derived backward pass, so that no [m, n, d] tensor is ever made.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpsample_kernels.chunks import chunk_rows
from gpsample_kernels.distances import exact_distances, squared_distances

Profile = Callable[[Tensor, bool], tuple[Tensor, Tensor | None]]
"""Maps r² (which it may overwrite) to k(r) and, if asked, to the decay −k′(r)/r."""

# Correlations stop at exp(−100). Smaller ones change nothing, and lead to subnormal numbers,
# which a CPU handles a hundred times more slowly.
_LARGEST_EXPONENT = 100.0


def _radius(squared: Tensor, factor: float) -> Tensor:
    return squared.mul_(factor).clamp_(0, _LARGEST_EXPONENT**2).sqrt_()


def gaussian(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """exp(−r²/2)."""
    value = squared.mul_(-0.5).clamp_(-_LARGEST_EXPONENT, 0).exp_()
    return value, value if with_decay else None


def matern52(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """(1 + s + s²/3)·exp(−s), with s = √5·r."""
    s = _radius(squared, 5)
    falloff = s.neg().exp_()
    linear = torch.addcmul(falloff, falloff, s)
    value = torch.addcmul(linear, falloff, s.square_(), value=1 / 3)
    return value, linear.mul_(5 / 3) if with_decay else None


def matern32(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """(1 + s)·exp(−s), with s = √3·r."""
    s = _radius(squared, 3)
    falloff = s.neg().exp_()
    value = torch.addcmul(falloff, falloff, s)
    return value, falloff.mul_(3) if with_decay else None


def exponential(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """exp(−r). At its cusp the gradient is taken as zero."""
    r = _radius(squared, 1)
    value = r.neg().exp_()
    return value, (value / r).masked_fill_(r == 0, 0) if with_decay else None


def gaussian_or_matern52(is_matern: Tensor) -> Profile:
    """The profile that is Matérn 5/2 where `is_matern` [...] is 1, and Gaussian where it is 0."""
    flag = is_matern[..., None, None]
    root_factor, square_factor, decay_factor = 5 * flag, 0.5 * (flag - 1), 1 + flag * (2 / 3)

    def profile(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
        # With s = 0 in the Gaussian entries, both kinds share one exponential.
        s = (squared * root_factor).clamp_(0, _LARGEST_EXPONENT**2).sqrt_()
        falloff = squared.mul_(square_factor).clamp_(-_LARGEST_EXPONENT, 0).sub_(s).exp_()
        linear = torch.addcmul(falloff, falloff, s)
        value = torch.addcmul(linear, falloff, s.square_(), value=1 / 3)
        return value, linear.mul_(decay_factor) if with_decay else None

    return profile


class _Radial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, profile: Profile, exact: bool) -> Tensor:
        squared = exact_distances(a, b).square_() if exact else squared_distances(a, b)
        value, decay = profile(squared, any(ctx.needs_input_grad))
        ctx.save_for_backward(a, b, decay)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, decay = ctx.saved_tensors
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
    return _Radial.apply(a, b, profile, exact or profile is exponential)


def radial_with_pullback(z: Tensor, profile: Profile) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`radial(z, z)` without autograd, and the map from its gradient to that in log ℓ.

    The gradient must be symmetric, and is overwritten. The matrix's diagonal may be changed freely.
    """
    squared = exact_distances(z, z).square_() if profile is exponential else squared_distances(z, z)
    value, decay = profile(squared, True)

    def pullback(grad: Tensor) -> Tensor:
        assert decay is not None
        pull = grad.mul_(decay)  # the result is Σᵢⱼ pullᵢⱼ (zᵢ − zⱼ)²
        return (z * pull.sum(-1, keepdim=True)).sub_(pull @ z).mul_(z).sum(-2).mul_(2)

    return value, pullback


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
        value = total.clamp_(max=_LARGEST_EXPONENT).neg_().exp_()
        ctx.save_for_backward(a, b, exponent, value)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        a, b, exponent, value = ctx.saved_tensors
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
    return _PowerExponential.apply(a, b, exponent)
