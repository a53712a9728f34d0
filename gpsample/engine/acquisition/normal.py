"""Logarithms of normal probabilities, with gradients that stay right far into the tail."""

import math
from typing import Any

import torch
from torch import Tensor

from gpsample_kernels.autodiff import backward_through, tracked, transformed
from gpsample_kernels.loops import normal_tails
from gpsample_kernels.native.arrays import NOTHING
from gpsample_kernels.native.functions import is_native

_ENDLESS = 1e100  # stands in for an infinite z, and can still be squared
LEAST_STD = 1e-50
_TAIL = 30.0  # stds, beyond which asymptotic series are exact to rounding


def standardise(gap: Tensor, std: Tensor) -> Tensor:
    """Return z = gap/σ, finite in value and gradient where the gap is infinite or σ is 0."""
    finite = gap.isfinite()
    z = gap.where(finite, 0) / std.clamp_min(LEAST_STD)
    return z.where(finite, gap.detach()).clamp(-_ENDLESS, _ENDLESS)


def mills_ratio(z: Tensor) -> Tensor:
    """Return Φ(z)/φ(z)."""
    return math.sqrt(math.pi / 2) * torch.special.erfcx(z * -math.sqrt(0.5))


class _LogCdf(torch.autograd.Function):
    """log Φ(z), with its slope from Mills' ratio.

    torch's own derivative subtracts two numbers of size z², and overflows beyond z = −1e9.
    """

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        ctx.save_for_backward(z)
        return _log_ndtr(z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor | None:
        if torch.is_grad_enabled():
            return backward_through(_plain_log_cdf, ctx.saved_tensors, grad)[0]
        (z,) = ctx.saved_tensors
        return grad / mills_ratio(z)


def log_cdf(z: Tensor) -> Tensor:
    """Return log Φ(z)."""
    return _plain_log_cdf(z) if transformed() else _LogCdf.apply(z)


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """Return log(Φ(high) − Φ(low)), for low < high."""
    # Mirror the interval into the lower tail, where Φ keeps its digits.
    upper = log_cdf(high.minimum(-low))
    lower = log_cdf(low.minimum(-high))
    return upper + (lower - upper).clamp_max(-1e-300).expm1().neg().log()


class _LogWithin(torch.autograd.Function):
    """`log_within` with its slopes φ(z)/P written out, in a third of the operations."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
        ctx.save_for_backward(mean, std, low, high)
        to_high, to_low, _ = torch.broadcast_tensors(high - mean, mean - low, std)
        std = std.clamp_min(LEAST_STD)
        z = torch.stack([to_high, to_low]).div_(std).clamp_(-_ENDLESS, _ENDLESS)
        # Mirror the interval into the lower tail, where Φ keeps its digits.
        ends = torch.stack([z.amin(0), z.amax(0).neg_()])
        log_upper, log_lower = _log_ndtr(ends)
        log_ratio = (log_lower - log_upper).clamp_max_(-1e-300)
        share = log_ratio.expm1().neg_()  # of the upper end's Φ that lies within the interval
        ctx.intermediates = (z, ends, log_ratio, std, share)
        return log_upper + share.log()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return tuple(backward_through(_plain_log_within, ctx.saved_tensors, grad))
        z, ends, log_ratio, std, share = ctx.intermediates
        near, far = (grad / share / std).unsqueeze(0) / mills_ratio(ends)
        far = far * log_ratio.exp()
        by_mean = (near - far) * (z[0] - z[1]).sign()
        by_std = (far * ends[1]).addcmul_(near, ends[0], value=-1)
        return by_mean, by_std, None, None


def log_within(mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return log P(low ≤ Y ≤ high) for a normal Y. All broadcast, and a limit may be infinite."""
    if tracked(low, high) or not (isinstance(low, Tensor) and isinstance(high, Tensor)):
        return _plain_log_within(mean, std, low, high)
    return _LogWithin.apply(mean, std, low, high)


def _plain_log_within(mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return log_between(standardise(low - mean, std), standardise(high - mean, std))


class _LogExcess(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        value, slope = _log_excess_and_slope(z, with_slope=True)
        ctx.save_for_backward(z, slope)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor | None:
        z, slope = ctx.saved_tensors
        if torch.is_grad_enabled():
            return backward_through(_plain_log_excess, [z], grad)[0]
        return grad * slope


def log_excess(z: Tensor) -> Tensor:
    """Return log E[max(0, z + N)] for a standard normal N."""
    if transformed():
        return _plain_log_excess(z)
    if z.requires_grad and torch.is_grad_enabled():
        return _LogExcess.apply(z)
    return _log_excess_and_slope(z, with_slope=False)[0]


def _log_excess_and_slope(z: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
    """log h(z) for h = φ + zΦ, from h(z) = max(z, 0) + φ(z)·(1 − |z|·Φ(−|z|)/φ(z)).

    The second result is its slope, if that is asked for.
    """
    if is_native(z):
        return _compiled_tail(z, is_excess=True, with_slope=with_slope)

    size = z.abs()
    square = z.square()
    positive = z > 0
    ratio = mills_ratio(-size)
    # The bracket cancels far out, where its series takes over.
    bracket = (1 - size * ratio).where(size < normal_tails.CANCELS, (square + 3).reciprocal())
    log_density = square.mul_(-0.5).sub_(0.5 * math.log(2 * math.pi))
    density = log_density.clamp_min(-700).exp_()  # underflow is slow
    excess = z.addcmul(density, bracket)  # h(z), where z is positive
    slope = ((1 - density * ratio) / excess).where(positive, ratio / bracket) if with_slope else z
    value = excess.where(positive, bracket).log_().add_(log_density.masked_fill_(positive, 0))
    return value, slope


def _compiled_tail(z: Tensor, *, is_excess: bool, with_slope: bool) -> tuple[Tensor, Tensor]:
    """`normal_tails.log_tail`, and its slope if that is asked for."""
    z = z.contiguous()
    value = torch.empty_like(z)
    slope = torch.empty_like(z) if with_slope else NOTHING
    size = z.numel()
    spans = -(-size // normal_tails.SPAN)
    normal_tails.log_tail(spans, is_excess, z, value, slope, work=normal_tails.WORK * size)
    return value, slope


def _log_ndtr(z: Tensor) -> Tensor:
    """log Φ(z), with no gradient."""
    if is_native(z):
        return _compiled_tail(z, is_excess=False, with_slope=False)[0]
    return torch.special.log_ndtr(z)


def log_partial_moment(z: Tensor, g: float) -> Tensor:
    """Return log E[max(0, z + N)ᵍ], for any g ≥ 0 and z.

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


def _plain_log_cdf(z: Tensor) -> Tensor:
    """log Φ(z), for its higher derivatives. Each branch is kept within its own range."""
    far = z.clamp_max(-_TAIL)
    below = z.clamp(-2 * _TAIL, 1)
    tail = _log_density(far) - (-far).log() + _series(far, (1, -1, 3, -15, 105, -945)).log()
    lower = _log_density(below) + mills_ratio(below).log()
    upper = (-0.5 * torch.erfc(z.clamp(0, _TAIL) * math.sqrt(0.5))).log1p()
    return tail.where(z < -_TAIL, lower.where(z < 0.5, upper))


def _plain_log_excess(z: Tensor) -> Tensor:
    """log(φ + zΦ), for its higher derivatives."""
    far = z.clamp_max(-_TAIL)
    below = z.clamp(-2 * _TAIL, 0)
    above = z.clamp_min(-2)
    series = _series(far, (1, -3, 15, -105, 945, -10395))
    tail = _log_density(far) - 2 * (-far).log() + series.log()
    lower = _log_density(below) + (below * mills_ratio(below)).log1p()
    density = _log_density(above.clamp_max(_TAIL)).exp()
    upper = (density + 0.5 * above * torch.erfc(above.clamp_max(_TAIL) * -math.sqrt(0.5))).log()
    return tail.where(z < -_TAIL, lower.where(z < -1, upper))


def _log_density(z: Tensor) -> Tensor:
    return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


def _series(z: Tensor, coefficients: tuple[int, ...]) -> Tensor:
    """The polynomial in 1/z² with these `coefficients`, from the constant up."""
    total = torch.zeros_like(z)
    inverse_square = z.reciprocal().square()
    for coefficient in reversed(coefficients):
        total = total * inverse_square + coefficient
    return total
