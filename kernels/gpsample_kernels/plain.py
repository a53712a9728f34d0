"""The correlation functions in ordinary torch, with right derivatives of any order.

Points are already in lengthscales. A square root has no derivative at 0, so where points coincide a
kernel that takes one is replaced by its Taylor series in the squared distance.
"""

import math

import torch
from torch import Tensor

from gpsample_kernels.arithmetic import DIFFERENTIABLE
from gpsample_kernels.mixed import Mixed, RadialOrMixed
from gpsample_kernels.radial_kernels import KINDS, LARGEST_EXPONENT

COINCIDENT = 1e-16  # the squared distance below which two points count as one


def squared(a: Tensor, b: Tensor, exact: bool) -> Tensor:
    """Return ‖aᵢ − bⱼ‖² [..., m, n], for `a` [..., m, d] and `b` [..., n, d].

    If `exact`, the value comes from the differences, and only the derivatives from a product.
    """
    a_norm = (a * a).sum(-1, keepdim=True)
    b_norm = (b * b).sum(-1, keepdim=True)
    expanded = a_norm + b_norm.mT + a @ (-2 * b).mT
    if not exact:
        return expanded
    distances = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    return distances.square() + (expanded - expanded.detach())


def radial(a: Tensor, b: Tensor, kernel: RadialOrMixed, exact: bool) -> Tensor:
    """Return k(‖aᵢ − bⱼ‖) [..., m, n], for `a` [..., m, d] and `b` [..., n, d]."""
    return radial_derivatives(kernel, squared(a, b, exact), order=0)[0]


def radial_derivatives(kernel: RadialOrMixed, squared: Tensor, order: int) -> tuple[Tensor, ...]:
    """Return the correlations at `squared` [..., m, n], and their first `order` derivatives."""
    if isinstance(kernel, Mixed):
        results = radial_derivatives(KINDS[0], squared, order)
        for kind in range(1, kernel.count):
            results = kernel.select(kind, radial_derivatives(KINDS[kind], squared, order), results)
        return results

    cutoff = kernel.cutoff(LARGEST_EXPONENT)
    if kernel.smoothness is None:
        return kernel.formula(squared.clamp_max(cutoff), DIFFERENTIABLE, order)
    results = kernel.formula(squared.clamp(COINCIDENT, cutoff), DIFFERENTIABLE, order)
    at_zero = kernel.at_zero(kernel.smoothness)
    is_apart = squared > COINCIDENT
    return tuple(
        result.where(is_apart, _taylor_series(at_zero[index:], squared))
        for index, result in enumerate(results)
    )


def _taylor_series(at_zero: tuple[float, ...], squared: Tensor) -> Tensor | float:
    """The polynomial in `squared` that has these derivatives in −r²/2 at 0, by Horner's rule."""
    coefficients = [value * (-0.5) ** n / math.factorial(n) for n, value in enumerate(at_zero)]
    total: Tensor | float = coefficients.pop() if coefficients else 0.0
    for coefficient in reversed(coefficients):
        total = total * squared + coefficient
    return total


def power_exponential(a: Tensor, b: Tensor, exponent: Tensor) -> Tensor:
    """Return exp(−Σₖ |aᵢₖ − bⱼₖ|^pₖ) [..., m, n], for the `exponent` p [..., d]."""
    steps = a[..., :, None, :] - b[..., None, :, :]
    power = exponent[..., None, None, :]
    is_apart = steps != 0
    terms = (steps.where(is_apart, 1).abs().log() * power).exp()
    # At a step of 0, only a power of 2 has a second derivative.
    terms = terms.where(is_apart, steps.square() * (power == 2))
    return (-terms.sum(-1).clamp_max(LARGEST_EXPONENT)).exp()


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    """Return Πₖ(1 − γₖ + γₖ/√(1 + hₖ²)) [..., m, n], for h = aᵢ − bⱼ and `gamma` [..., d]."""
    steps = a[..., :, None, :] - b[..., None, :, :]
    gamma = gamma[..., None, None, :]
    factors = 1 - gamma + gamma * (1 + steps.square()).rsqrt()
    return factors.log().sum(-1).exp()
