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
from gpsample_kernels.chunks import chunk_rows, common_shape
from gpsample_kernels.compiled_prediction import CompiledKernel
from gpsample_kernels.distances import exact_distances, squared_distances
from gpsample_kernels.mixed import Mixed, RadialOrMixed, kinds_of
from gpsample_kernels.radial_kernels import KINDS, LARGEST_EXPONENT


class Linearised(NamedTuple):
    """A correlation matrix R, and its derivatives in k parameters.

    Attributes:
        matrix: R [..., n, n].
        pullback: Maps a gradient [..., n, n] in R to the gradient [..., k] in the parameters.
        push: Maps a vector w [..., n, 1] to ∂R·w for each parameter, as [..., n, k].
    """

    matrix: Tensor
    pullback: Callable[[Tensor], Tensor]
    push: Callable[[Tensor], Tensor] | None = None


def radial(a: Tensor, b: Tensor, kernel: RadialOrMixed, exact: bool = False) -> Tensor:
    """Return k(‖aᵢ − bⱼ‖) [..., m, n], for centred `a` [..., m, d] and `b` [..., n, d].

    `exact` takes distances from differences instead of a matrix product. A kernel with a cusp
    always does so.
    """
    exact = exact or kernel.has_cusp
    if transformed():
        return plain.radial(a, b, kernel, exact)
    compiled = _compiled(a, b, kernel)
    return _Radial.apply(a, b, kernel, exact) if compiled is None else compiled


def radial_matrix(z: Tensor, kernel: RadialOrMixed) -> Tensor:
    """Return `radial(z, z)` [..., n, n], in fewer steps where no derivative is wanted."""
    if tracked(z):
        return radial(z, z, kernel)
    fused_matrix = fused.kernel("matrix", z)
    if fused_matrix:
        return fused_matrix(z, kinds_of(kernel, z))
    compiled = _compiled(z, z, kernel)
    if compiled is not None:
        return compiled.mT  # the same, in row order
    return kernel(_squared(z, z, exact=kernel.has_cusp), with_decay=False)[0]


def radial_linearised(z: Tensor, kernel: RadialOrMixed) -> Linearised:
    """Return `radial(z, z)` without autograd, with its derivatives in ln ℓ: decayᵢⱼ·(zᵢ − zⱼ)².

    The pullback needs a symmetric gradient, and overwrites it. The matrix's diagonal may be changed
    freely.
    """
    fused_matrix = fused.kernel("matrix", z)
    contraction = fused.kernel("contraction", z) if fused_matrix else None
    if fused_matrix and contraction:
        kinds = kinds_of(kernel, z)
        return Linearised(
            matrix=fused_matrix(z, kinds),
            pullback=lambda grad: contraction(z, kinds, grad).sum(-2),
            push=lambda w: contraction(z, kinds, w.mT),
        )
    matrix, decay = kernel(_squared(z, z, exact=kernel.has_cusp), with_decay=True)

    # Both multiply out (zᵢ − zⱼ)², so that the sums over j are matrix products.
    def pullback(grad: Tensor) -> Tensor:
        weights = grad.mul_(decay)
        steps = (z * weights.sum(-1, keepdim=True)).sub_(weights @ z)
        return steps.mul_(z).sum(-2).mul_(2)

    def push(w: Tensor) -> Tensor:
        dim = z.shape[-1]
        zw = z * w
        moments = decay @ torch.cat([w, zw, z * zw], -1)
        zeroth, first, second = moments.split([1, dim, dim], -1)
        return second.addcmul((z * zeroth).sub_(first, alpha=2), z)

    return Linearised(matrix, pullback, push)


def power_exponential(a: Tensor, b: Tensor, exponent: Tensor) -> Tensor:
    """Return exp(−Σₖ |aᵢₖ − bⱼₖ|^pₖ) [..., m, n], for the `exponent` p [..., d].

    This is the kernel of Sacks et al. (1989).
    """
    if transformed():
        return plain.power_exponential(a, b, exponent)
    return _PowerExponential.apply(a, b, exponent)


def _compiled(a: Tensor, b: Tensor, kernel: RadialOrMixed) -> Tensor | None:
    """`radial` by the compiled loops, if they can take it and no derivative is wanted."""
    if isinstance(kernel, Mixed) or tracked(a, b) or not CompiledKernel.suits(b):
        return None
    batch = common_shape(a.shape[:-2], b.shape[:-2])
    unit_lengths = b.new_zeros(*batch, b.shape[-1])
    compiled = CompiledKernel.of((KINDS.index(kernel),), unit_lengths, b)
    return compiled.transposed_correlations(compiled.readable(a)).mT if compiled.takes(a) else None


def _squared(a: Tensor, b: Tensor, exact: bool) -> Tensor:
    return exact_distances(a, b).square_() if exact else squared_distances(a, b)


class _Radial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, kernel: RadialOrMixed, exact: bool) -> Tensor:
        squared = _squared(a, b, exact)
        if not any(ctx.needs_input_grad):
            return kernel(squared, with_decay=False)[0]
        value, decay = kernel(squared, with_decay=True)
        ctx.save_for_backward(a, b, decay)
        ctx.plain = partial(plain.radial, kernel=kernel, exact=exact)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, decay = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *backward_through(ctx.plain, (a, b), grad), None, None
        weights = grad * decay  # ∂k/∂aᵢ = decay·(bⱼ − aᵢ)
        by_a = by_b = None
        if ctx.needs_input_grad[0]:
            by_a = weights @ b - a * weights.sum(-1)[..., None]
        if ctx.needs_input_grad[1]:
            by_b = weights.mT @ a - b * weights.sum(-2)[..., None]
        return by_a, by_b, None, None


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
        for inputs, steps in _differences(a, b):
            power = exponent[..., inputs, None, None]
            total = total + steps.abs_().log_().mul_(power).exp_().sum(-3)
        value = total.clamp_(max=LARGEST_EXPONENT).neg_().exp_()
        ctx.save_for_backward(a, b, exponent, value)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, exponent, value = ctx.saved_tensors
        if torch.is_grad_enabled():
            return tuple(backward_through(plain.power_exponential, (a, b, exponent), grad))
        by_total = (-grad * value)[..., None, :, :]
        by_a = []
        by_b = []
        by_exponent = []
        for inputs, steps in _differences(a, b):
            power = exponent[..., inputs, None, None]
            coincide = steps == 0
            log_size = steps.masked_fill_(coincide, 1).abs().log_()
            terms = (log_size * power).exp_().masked_fill_(coincide, 0) * by_total
            by_exponent.append((terms * log_size).sum((-2, -1)))
            by_steps = terms.mul_(power).div_(steps)
            by_a.append(by_steps.sum(-1))
            by_b.append(-by_steps.sum(-2))
        return torch.cat(by_a, -2).mT, torch.cat(by_b, -2).mT, torch.cat(by_exponent, -1)
