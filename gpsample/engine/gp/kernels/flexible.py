"""The flexible kernel: a stationary one, or an ANOVA kernel of warped inputs if that is likelier.

`theta` holds the five groups of `WarpedAnova`, with a number for each input in each, and then the
variant. The stationary variants use only the first group, ln ℓ.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.kernels.families import STATIONARY, BuiltIn, Hyperprior, Kernel, variants_in
from gpsample_kernels import anova
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.loops.correlation import ANOVA, LARGEST_WARP_EXPONENT, LEAST_BEND
from gpsample_kernels.radial_kernels import KINDS, matern52
from gpsample_kernels.transfers import constant

MOST_INPUTS = 16  # beyond these the ANOVA kernel costs too much, and has too many parameters
RADIAL_VARIANTS = len(STATIONARY.members)
MATERN = KINDS.index(matern52)


class WarpedAnova(NamedTuple):
    """The groups of `theta`, each [..., 1, d].

    An input x becomes v = (x − centre)/span, and is warped to expm1(bend·v)/bend. The centre and
    the span are not fitted.
    """

    log_lengthscale: Tensor
    bend: Tensor
    logit_gamma: Tensor
    centre: Tensor
    span: Tensor

    @classmethod
    def of(cls, theta: Tensor) -> "WarpedAnova":
        """Return the groups of `theta` [..., 5d + 1]."""
        return cls(*theta[..., None, :-1].chunk(5, -1))

    @property
    def gamma(self) -> Tensor:
        """The weight γ [..., d] of each input."""
        return self.logit_gamma[..., 0, :].sigmoid()

    @property
    def nonzero_bend(self) -> Tensor:
        """The bend, moved off 0."""
        return self.bend.where(self.bend.abs() > LEAST_BEND, LEAST_BEND)

    def warped(self, x: Tensor, with_slope: bool = False) -> tuple[Tensor, ...]:
        """Return `x` [..., m, d] warped, in lengthscales; and if asked its slope in the bend."""
        bend = self.nonzero_bend
        v = (x - self.centre) / self.span
        unit = self.span / self.log_lengthscale.exp()
        rise = (bend * v).clamp_max(LARGEST_WARP_EXPONENT).expm1()
        z = rise * (unit / bend)
        if not with_slope:
            return (z,)
        return z, (v * (rise + 1) * unit - z) / bend


@dataclass(frozen=True)
class Anova(BuiltIn):
    """Πₖ(1 − γₖ + γₖ/√(1 + hₖ²)), for the steps h between warped inputs, in lengthscales.

    It is the flexible kernel's last variant.
    """

    @property
    def compiled_kinds(self) -> tuple[int, ...]:
        return (ANOVA,)

    def in_torch(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        groups = WarpedAnova.of(theta)
        warped_b = groups.warped(b)[0]
        warped_a = warped_b if a is b else groups.warped(a)[0]
        return anova.anova(warped_a, warped_b, groups.gamma)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        groups = WarpedAnova.of(theta)
        z, by_bend = groups.warped(x, with_slope=True)
        by_log_lengthscale = -z
        moves = torch.stack([by_log_lengthscale.mT, by_bend.mT], -1)
        return anova.anova_linearised(z, moves, groups.gamma)

    def uses_scoring(self, width: int) -> bool:
        return True

    def names(self, theta: Tensor) -> list[str]:
        return ["anova"] * theta[..., 0].numel()

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return FLEXIBLE.parameters(theta, dim)

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        return FLEXIBLE.trainable(size, dim)


@dataclass(frozen=True)
class Flexible(BuiltIn):
    """The stationary variants and the ANOVA kernel, for a batch whose entries differ."""

    @property
    def compiled_kinds(self) -> tuple[int, ...]:
        return (*STATIONARY.compiled_kinds, ANOVA)

    def in_torch(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        stationary = STATIONARY.in_torch(a, b, theta, exact)
        return Anova().in_torch(a, b, theta).where(is_anova(theta)[..., None, None], stationary)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def narrowed(self, theta: Tensor) -> Kernel:
        variants = variants_in(theta)
        if max(variants) >= RADIAL_VARIANTS:
            return Anova() if len(variants) == 1 else self
        return STATIONARY.members[variants.pop()] if len(variants) == 1 else STATIONARY

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        # The dimensions are [..., field of the hyperprior, variant, group, input].
        table = constant(_hyperprior_table(span.shape[-1]), span)[..., None]
        zero = torch.zeros_like(span)
        shifts = torch.stack([span.log(), zero, zero, centre, span], -2)[..., None, None, :, :]
        is_shifted = constant(_SHIFTED_FIELDS, span)[:, None, None, None]
        fields = torch.addcmul(table, shifts, is_shifted).flatten(-2).unbind(-3)
        variant = constant(tuple(range(RADIAL_VARIANTS + 1)), span)
        return Hyperprior(*fields).append(centre=variant, low=variant, high=variant)

    def keeping_relevant(self, hyperprior: Hyperprior, inputs: Tensor) -> Hyperprior:
        # A small γ would rule an input out as a long lengthscale does.
        gammas = self.lengths_of(inputs, hyperprior).roll(2 * inputs.shape[-1], -1)
        return (
            super()
            .keeping_relevant(hyperprior, inputs)
            ._replace(low=hyperprior.centre.where(gammas, hyperprior.low))
        )

    def names(self, theta: Tensor) -> list[str]:
        names = [member.function.name for member in STATIONARY.members] + ["anova"]
        return [names[int(variant)] for variant in theta[..., -1].flatten().tolist()]

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        groups = WarpedAnova.of(theta)
        gamma = groups.gamma.where(is_anova(theta)[..., None], 1)
        # An input with a small γ matters as little as one with a long lengthscale.
        stretch = (gamma.amax(-1, keepdim=True) / gamma).sqrt()
        lengthscale = groups.log_lengthscale[..., 0, :].exp() * stretch
        return {"lengthscale": lengthscale, "bend": groups.bend[..., 0, :], "gamma": gamma}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        return {
            "log_lengthscale": list(range(dim)),
            "bend": list(range(dim, 2 * dim)),
            "logit_gamma": list(range(2 * dim, 3 * dim)),
        }


FLEXIBLE = Flexible()


def variant_place(dim: int) -> int:
    """Return the index of the variant in `theta`, after the groups of `dim` numbers each."""
    return len(WarpedAnova._fields) * dim


def is_anova(theta: Tensor) -> Tensor:
    """Return whether [...] each entry's variant is the ANOVA kernel."""
    return theta[..., -1] >= RADIAL_VARIANTS


class _Range(NamedTuple):
    """The fields of a `Hyperprior`, as numbers for one parameter. By default it is fixed at 0."""

    centre: float = 0
    low: float = 0
    high: float = 0
    precision: float = 0
    is_length: float = 0


_SHIFTED_FIELDS = _Range(centre=1, low=1, high=1)  # those that move with an input's span or centre


@cache
def _hyperprior_table(dim: int) -> tuple[Any, ...]:
    """The hyperprior by field, variant and group, before the inputs' span and centre are added."""
    ones = torch.ones(dim, dtype=torch.float64, device="cpu")
    length = _Range(
        *(field[0, 0].item() for field in STATIONARY.hyperprior(span=ones, centre=ones))
    )
    bend = _Range(low=-4, high=4, precision=1)
    logit_gamma = _Range(low=-14, high=10, precision=0.1)
    fixed = _Range()

    of_stationary = [length, fixed, fixed, fixed, fixed]
    of_anova = [length._replace(centre=-0.5), bend, logit_gamma, fixed, fixed]
    variants = [of_stationary] * RADIAL_VARIANTS + [of_anova]
    return tuple(
        tuple(tuple(group[field] for group in variant) for variant in variants)
        for field in range(len(Hyperprior._fields))
    )
