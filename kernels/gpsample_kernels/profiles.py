"""Correlation as a function of the squared distance in lengthscales, with its derivative."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample_kernels.autodiff import cached_with_graph, transformed
from gpsample_kernels.transfers import constant

Profile = Callable[[Tensor, bool], tuple[Tensor, Tensor | None]]
"""Maps r² (which it may overwrite) to k(r) and, if asked, to the decay −k′(r)/r."""

# Correlations stop at exp(−100). Smaller ones change nothing, and lead to subnormal numbers,
# which a CPU handles a hundred times more slowly.
LARGEST_EXPONENT = 100.0
_MANY = 2**14  # correlations, from which a CPU gains by taking each kind of profile alone
_LOG2_E = math.log2(math.e)  # on AMD's processors torch's exp takes three times as long as its exp2


def _largest(squared: Tensor) -> float:
    """Float32 has subnormal numbers sooner."""
    return LARGEST_EXPONENT / (2 if squared.dtype == torch.float32 else 1)


def _radius(squared: Tensor, factor: float) -> Tensor:
    return _root(squared.mul_(factor))


def _root(squared: Tensor) -> Tensor:
    """In place. On AMD's processors torch's sqrt takes twice as long as its rsqrt."""
    most = _largest(squared) ** 2
    if squared.numel() < _MANY or not squared.is_cpu:
        return squared.clamp_(0, most).sqrt_()
    return squared.clamp_(torch.finfo(squared.dtype).tiny, most).mul_(squared.rsqrt())


def gaussian(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """exp(−r²/2)."""
    value = squared.mul_(-0.5 * _LOG2_E).clamp_(-_LOG2_E * _largest(squared), 0).exp2_()
    return value, value if with_decay else None


def matern52(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """(1 + s + s²/3)·exp(−s), with s = √5·r."""
    s = _radius(squared, 5)
    falloff = s.mul(-_LOG2_E).exp2_()
    if not with_decay:  # in place, as (s + 3/2)²/3 + 1/4, for fewer passes through memory
        return torch.addcmul(constant(0.25, s), s.add_(1.5), s, value=1 / 3, out=s).mul_(
            falloff
        ), None
    linear = torch.addcmul(falloff, falloff, s)
    return linear.addcmul(falloff, s.square_(), value=1 / 3), linear.mul_(5 / 3)


def matern32(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """(1 + s)·exp(−s), with s = √3·r."""
    s = _radius(squared, 3)
    falloff = s.mul(-_LOG2_E).exp2_()
    value = torch.addcmul(falloff, falloff, s)
    return value, falloff.mul_(3) if with_decay else None


def exponential(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """exp(−r). At its cusp the gradient is taken as zero."""
    r = squared.clamp_(0, _largest(squared) ** 2).sqrt_()
    value = r.mul(-_LOG2_E).exp2_()
    return value, (value / r).masked_fill_(r == 0, 0) if with_decay else None


def rational(squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
    """1/√(1 + r²): a blend of Gaussians of all widths, for sharp detail on a broad shape."""
    value = squared.clamp_min_(0).add_(1).rsqrt_()
    return value, value.pow(3) if with_decay else None


KINDS: tuple[Profile, ...] = (gaussian, matern52, rational, matern32, exponential)


@dataclass(frozen=True, eq=False)
class Mixed:
    """A profile that differs by batch entry: `kinds` [...] index the first `count` ≤ 3 of KINDS."""

    kinds: Tensor
    count: int

    @cached_with_graph
    def _factors(self) -> tuple[Tensor, ...]:
        """What multiplies r² under the root and in the exponent, and the decay [..., 1, 1]."""
        rows = (0, -0.5 * _LOG2_E, 1), (5, 0, 5 / 3), (5, 0, 5 / 3), (5, 0, 5 / 3)
        table = constant(rows, self.kinds, torch.float64)
        return table[self.kinds.long()[..., None, None]].unbind(-1)

    @cached_property
    def _entries(self) -> list[tuple[Profile, Tensor]]:
        """Each kind but the Gaussian, and the flat indices of the entries that have it."""
        rows = ((self.kinds.flatten() == kind).nonzero()[:, 0] for kind in range(1, self.count))
        return [pair for pair in zip(KINDS[1:], rows, strict=False) if len(pair[1])]

    def _by_kind(self, squared: Tensor) -> Tensor:
        flat = squared.reshape(-1, *squared.shape[-2:])
        others = [(rows, profile(flat[rows], False)[0]) for profile, rows in self._entries]
        value = gaussian(flat, False)[0]
        for rows, own in others:
            value[rows] = own
        return value.view_as(squared)

    def __call__(self, squared: Tensor, with_decay: bool) -> tuple[Tensor, Tensor | None]:
        plain = squared.is_cpu and squared.shape[:-2] == self.kinds.shape and not with_decay
        if plain and squared.numel() >= _MANY and not transformed():
            return self._by_kind(squared), None
        root_factor, square_factor, decay_factor = (f.to(squared.dtype) for f in self._factors)
        third = rational(squared.clone(), with_decay) if self.count > 2 else None
        # With s next to 0 in the Gaussian entries, they share one exponential with the Matérn ones.
        s = _root(squared * root_factor)
        power = squared.mul_(square_factor).clamp_(-_LOG2_E * _largest(squared), 0)
        falloff = power.sub_(s, alpha=_LOG2_E).exp2_()
        linear = torch.addcmul(falloff, falloff, s)
        value = torch.addcmul(linear, falloff, s.square_(), value=1 / 3)
        decay = linear.mul_(decay_factor) if with_decay else None
        if third is None:
            return value, decay
        own = self.kinds[..., None, None] == 2
        return third[0].where(own, value), None if third[1] is None else third[1].where(own, linear)


def kinds_of(profile: Profile, like: Tensor) -> Tensor:
    """The index [...] of `profile` in KINDS, on the device of `like`."""
    if isinstance(profile, Mixed):
        return profile.kinds.long()
    return like.new_full((), KINDS.index(profile), dtype=torch.long)
