"""A batch whose entries have different radial kernels, as when a fit races them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from gpsample_kernels.arithmetic import LOG2_E, MANY, InPlace
from gpsample_kernels.autodiff import cached_with_graph, transformed
from gpsample_kernels.radial_kernels import KINDS, RadialKernel, gaussian, matern52
from gpsample_kernels.transfers import constant

# A Gaussian entry is the Matérn formula at r = 0, with the Gaussian in its exponential. Every other
# kind is first taken for a Matérn one. For each kind, this says whether it is so taken, whether it
# is the Gaussian, and what multiplies r² in a further exponent of 2.
_FACTORS = tuple(
    (0, 1, gaussian.rate * LOG2_E) if kernel is gaussian else (1, 0, 0) for kernel in KINDS
)


class _SharedExponential(InPlace):
    """Arithmetic for a formula with one exponential, which it multiplies by 2 to an `exponent`."""

    def __init__(self, exponent: Tensor) -> None:
        super().__init__()
        self.exponent = exponent

    def exp(self, x: Tensor, rate: float) -> Tensor:
        return self.exponent.add_(x, alpha=rate * LOG2_E).exp2_()


@dataclass(frozen=True, eq=False)
class Mixed:
    """A kernel for each batch entry: `kinds` [...] index the first `count` ≥ 2 of `KINDS`."""

    kinds: Tensor
    count: int
    has_cusp: ClassVar[bool] = False

    def __call__(self, squared: Tensor, with_decay: bool) -> tuple[Tensor, ...]:
        """Return the correlations at `squared` [..., m, n], followed by their decay if asked for.

        This overwrites `squared`, and has no gradients.
        """
        if not with_decay and self._is_faster_by_kind(squared):
            return (self._by_kind(squared),)
        return self.derivatives(squared, order=int(with_decay))

    def derivatives(self, squared: Tensor, order: int) -> tuple[Tensor, ...]:
        """Return the correlations and their first `order` derivatives, overwriting `squared`."""
        later_kinds = range(2, self.count)
        alternatives = [KINDS[kind](squared.clone(), order > 0) for kind in later_kinds]
        results = self._gaussian_or_matern(squared, order)
        for kind, alternative in zip(later_kinds, alternatives, strict=True):
            results = self.select(kind, alternative, results)
        return results

    def select(
        self, kind: int, chosen: tuple[Tensor, ...], others: tuple[Tensor, ...]
    ) -> tuple[Tensor, ...]:
        """Return each of `chosen` [..., m, n] in the entries of this `kind`, else of `others`."""
        is_kind = self.kinds[..., None, None] == kind
        return tuple(a.where(is_kind, b) for a, b in zip(chosen, others, strict=True))

    def _gaussian_or_matern(self, squared: Tensor, order: int) -> tuple[Tensor, ...]:
        """Both kernels share one exponential, which is the dearest step of either."""
        factors = self._factors
        if squared.dtype != torch.float64:
            factors = tuple(factor.to(squared.dtype) for factor in factors)
        is_matern, is_gaussian, gaussian_rate = factors

        matern_squared = matern52.clamp_(squared * is_matern)
        ops = _SharedExponential(gaussian.clamp_(squared).mul_(gaussian_rate))
        value, *derivatives = matern52.formula(matern_squared, ops, order)
        for derivative in derivatives:  # each of the Gaussian's equals its value
            derivative.lerp_(value, is_gaussian)
        return value, *derivatives

    @cached_with_graph
    def _factors(self) -> tuple[Tensor, ...]:
        """Each column of `_FACTORS`, as [..., 1, 1]."""
        table = constant(_FACTORS, self.kinds, torch.float64)
        return table[self.kinds.long()[..., None, None]].unbind(-1)

    def _is_faster_by_kind(self, squared: Tensor) -> bool:
        is_large = squared.is_cpu and squared.numel() >= MANY
        return is_large and squared.shape[:-2] == self.kinds.shape and not transformed()

    def _by_kind(self, squared: Tensor) -> Tensor:
        """The correlations, with each kernel worked out only on its entries."""
        flat = squared.reshape(-1, *squared.shape[-2:])
        others = [(entries, kernel(flat[entries], False)[0]) for kernel, entries in self._entries]
        value = gaussian(flat, with_decay=False)[0]
        for entries, correlations in others:
            value[entries] = correlations
        return value.view_as(squared)

    @cached_property
    def _entries(self) -> list[tuple[RadialKernel, Tensor]]:
        """Each kernel in use but the Gaussian, with the flat indices of its entries."""
        groups = []
        for kind in range(1, self.count):
            entries = (self.kinds.flatten() == kind).nonzero()[:, 0]
            if len(entries):
                groups.append((KINDS[kind], entries))
        return groups


RadialOrMixed: TypeAlias = RadialKernel | Mixed


def kinds_of(kernel: RadialOrMixed, like: Tensor) -> Tensor:
    """Return the index [...] of `kernel` in `KINDS`, on the device of `like`."""
    if isinstance(kernel, Mixed):
        return kernel.kinds.long()
    return like.new_full((), KINDS.index(kernel), dtype=torch.long)
