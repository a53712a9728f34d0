"""The flexible kernel: a stationary one, or an ANOVA kernel of warped inputs if that is likelier.

`theta` holds five numbers for each input, kind by kind, and then the variant. They are ln ℓ; the
bend w of the input's warp expm1(wv)/w; logit γ; and the centre and span that give v, which are not
fitted. The stationary variants use only ln ℓ.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor

from gpsample.engine.gp.kernels.families import FAMILIES, Box, Either, Kernel
from gpsample_kernels import anova
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.transfers import constant

MOST_INPUTS = 16  # beyond these the ANOVA kernel costs too much, and has too many parameters
STATIONARY, RADIAL_VARIANTS, MATERN = cast(Either, FAMILIES["any"]), 3, 1


@dataclass(frozen=True)
class Anova(Kernel):
    """The variant that follows the stationary ones."""

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        z = _warped(b, theta)[0]
        return anova.anova(z if a is b else _warped(a, theta)[0], z, _gamma(theta))

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        z, by_bend = _warped(x, theta, with_slope=True)
        return anova.anova_linearised(z, torch.stack([-z.mT, by_bend.mT], -1), _gamma(theta))

    def scores(self, width: int) -> bool:
        return True

    def names(self, theta: Tensor) -> list[str]:
        return ["anova"] * theta[..., 0].numel()

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return FLEXIBLE.parameters(theta, dim)

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        return FLEXIBLE.trainable(size, dim)


@dataclass(frozen=True)
class Flexible(Kernel):
    """All the variants, for a batch whose entries differ."""

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        radial = STATIONARY(a, b, theta, exact)
        return Anova()(a, b, theta).where(is_anova(theta)[..., None, None], radial)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def names(self, theta: Tensor) -> list[str]:
        names = [*STATIONARY.names(theta.new_tensor(range(RADIAL_VARIANTS))[:, None]), "anova"]
        return [names[int(kind)] for kind in theta[..., -1].flatten().tolist()]

    def box(self, span: Tensor, centre: Tensor) -> Box:
        # Every field is a number, plus the logarithm of the span, the centre or the span.
        table = constant(_box_table(span.shape[-1]), span)[..., None]
        zero, logs = torch.zeros_like(span), span.log()
        added = torch.stack([logs, zero, zero, centre, span], -2)[..., None, None, :, :]
        fields = torch.addcmul(table, added, constant((1, 1, 1, 0, 0), span)[:, None, None, None])
        variant = constant((*range(RADIAL_VARIANTS + 1),), span)
        return Box(*fields.flatten(-2).unbind(-3)).append(variant, variant, variant)

    def doubting(self, box: Box, inputs: Tensor) -> Box:
        # A small γ would rule an input out as a long lengthscale does.
        gammas = self.lengths_of(inputs, box).roll(2 * inputs.shape[-1], -1)
        return super().doubting(box, inputs)._replace(low=box.centre.where(gammas, box.low))

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        log_length, bend, logit, *_ = (field[..., 0, :] for field in _fields(theta))
        gamma = logit.sigmoid().where(is_anova(theta)[..., None], 1)
        # An input with a small γ matters as little as one with a long lengthscale.
        length = log_length.exp() * (gamma.amax(-1, keepdim=True) / gamma).sqrt()
        return {"lengthscale": length, "bend": bend, "gamma": gamma}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        names = "log_lengthscale", "bend", "logit_gamma"
        return {name: [*range(kind * dim, (kind + 1) * dim)] for kind, name in enumerate(names)}

    def narrowed(self, theta: Tensor) -> Kernel:
        kinds = {*theta[..., -1].flatten().tolist()} or {0}
        if max(kinds) < RADIAL_VARIANTS:
            return STATIONARY if len(kinds) > 1 else STATIONARY.members[int(max(kinds))]
        return Anova() if len(kinds) == 1 else self


FLEXIBLE = Flexible()


def is_anova(theta: Tensor) -> Tensor:
    """[...], true for the entries whose variant is not a stationary one."""
    return theta[..., -1] >= RADIAL_VARIANTS


@cache
def _box_table(dim: int) -> tuple[Any, ...]:
    """For inputs that span 1 about 0: by field of `Box`, by variant and by kind of parameter."""
    ones = torch.ones(dim, dtype=torch.float64, device="cpu")
    length, none = [field[0, 0].item() for field in STATIONARY.box(ones, ones)], (0,) * 5
    stationary = length, none, none, none, none
    of_anova = (-0.5, *length[1:]), (0, -4, 4, 1, 0), (0, -14, 10, 0.1, 0), none, none
    variants = [
        [*zip(*kinds, strict=True)] for kinds in [stationary] * RADIAL_VARIANTS + [of_anova]
    ]
    return (*zip(*variants, strict=True),)


def _fields(theta: Tensor) -> tuple[Tensor, ...]:
    """The five kinds of parameter, each [..., 1, d]."""
    return theta[..., None, :-1].chunk(5, -1)


def _gamma(theta: Tensor) -> Tensor:
    return _fields(theta)[2][..., 0, :].sigmoid()


def _warped(x: Tensor, theta: Tensor, with_slope: bool = False) -> tuple[Tensor, Tensor]:
    """`x` [..., m, d] warped and in lengthscales, and if asked the derivative in the bend."""
    log_length, bend, _, centre, span = _fields(theta)
    bend = bend.where(bend.abs() > 1e-5, 1e-5)
    v = (x - centre) / span
    unit = span / log_length.exp()
    rise = (bend * v).clamp_max(50).expm1()
    z = rise * (unit / bend)
    return z, (v * (rise + 1) * unit - z) / bend if with_slope else z
