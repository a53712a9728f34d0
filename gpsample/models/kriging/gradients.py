"""Gradient-enhanced Kriging (Morris et al. 1993): each known partial derivative is one more row.

A row is a point with two more columns: an input, and the length of a step along it, which is 0 for
a value. The letters are r results, n distinct designs and g derivatives.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core.arrays import Values, as_tensor
from gpsample.core.errors import InputError
from gpsample.models.kriging.kernels import FAMILIES, Box, Family
from gpsample.models.kriging.warps import Focus
from gpsample_kernels import derivatives
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.distances import nearest_better

MOST_DERIVATIVES = 2000  # in a model
_KINDS = ("gaussian", "matern52")


class Derivatives(NamedTuple):
    """The partial derivatives that a model uses. Each field is [..., g]."""

    slope: Tensor  # 0 where masked
    sample: Tensor  # the result that it belongs to or, once repeats are merged, the design
    axis: Tensor
    mask: Tensor

    @classmethod
    def chosen(
        cls, x: Tensor, y: Tensor, gradients: Tensor, focus: Focus | None
    ) -> "Derivatives | None":
        """The most useful of `gradients` [..., r, d], in which NaN is unknown; None if all are.

        A point's worth is its distance from the nearest that ranks higher, since one in a cluster
        adds least. Points rank by their distance from the `focus`, and otherwise by their order.
        """
        known = gradients.isfinite()
        if not known.any():
            return None
        rank = torch.arange(y.shape[-1], device=y.device).expand_as(y)
        if focus is not None:
            low, high = (end.nan_to_num(0).clamp(*y.aminmax(dim=-1, keepdim=True)) for end in focus)
            rank = (low - y).maximum(y - high).relu().argsort(stable=True).argsort()
        span = (x.amax(-2, True) - x.amin(-2, True)).clamp_min(1e-300)
        rank = rank.to(y).where(known.any(-1), math.inf)
        worth = nearest_better((x - x.mean(-2, True)) / span, rank)
        worth = worth[..., None].where(known, -1).flatten(-2)
        count = min(int(known.sum((-2, -1)).max()), MOST_DERIVATIVES)
        kept = worth.argsort(descending=True, stable=True)[..., :count].sort().values
        slope, dim = gradients.flatten(-2).gather(-1, kept), x.shape[-1]
        return cls(slope.nan_to_num(0), kept // dim, kept % dim, slope.isfinite())

    def rows(self, x: Tensor, span: Tensor) -> Tensor:
        """Theirs and then the values' [..., g + n, d + 2], for the designs `x` [..., n, d]."""
        step = torch.stack(
            [self.axis.to(x), span.expand(*x.shape[:-2], -1).gather(-1, self.axis)], -1
        )
        own = torch.cat([x.take_along_dim(self.sample[..., None], -2), step], -1)
        return torch.cat([own, torch.nn.functional.pad(x, (0, 2))], -2)


def steps_of(rows: Tensor) -> Tensor:
    """The step [..., m, d] along which each of `rows` [..., m, d + 2] is a derivative."""
    axes = torch.arange(rows.shape[-1] - 2, device=rows.device)
    return rows[..., -1:] * (rows[..., -2:-1] == axes)


def read_gradients(gradients: Values, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """`gradients` as a tensor of this `shape` [..., n, d], with NaN for each that is not finite."""
    found = as_tensor(gradients, "gradients", device).detach()
    if found.ndim < 2 and 1 in shape[-2:] and found.numel() == math.prod(shape[-2:]):
        found = found.reshape(shape[-2:])
    if found.shape[-2:] != shape[-2:] or found.shape[:-2] not in (shape[:-2], ()):
        raise InputError(
            f"gradients must have shape {[*shape]}, a row for each result and a column for each "
            f"input, not {[*found.shape]}; give NaN for those that are not known."
        )
    return found.where(found.isfinite(), math.nan).expand(shape)


@dataclass(frozen=True)
class Enhanced(Family):
    """The `kinds` as variants. `theta` is ln ℓ, ln of the derivatives' nugget, and the kind."""

    kinds: tuple[int, ...] = (0, 1)
    most_searched = 600
    nuggets = (-2,)

    @classmethod
    def named(cls, kernel: object) -> "Enhanced":
        """The family that stands for this setting of `Kriging`."""
        if kernel in ("auto", "any", "flexible"):
            return cls()
        if kernel not in _KINDS:
            raise InputError(f"Gradients need the kernel gaussian or matern52, not {kernel!r}.")
        return cls((_KINDS.index(str(kernel)),))

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        if b.shape[-1] < theta.shape[-1]:  # values on both sides
            return FAMILIES["auto"](a, b, theta, exact)
        if a is b:
            return self.linearised(a, theta, exact).matrix
        centre, lengthscale, rows = _scaled(b, theta)
        return derivatives.with_values(
            (a - centre) / lengthscale, rows, theta[..., -1:, None], exact
        )

    def linearised(self, x: Tensor, theta: Tensor, exact: bool = False) -> Linearised:
        theta = theta.detach()
        rows, nugget = _scaled(x, theta)[2], theta[..., -2].exp()
        return derivatives.among(rows, theta[..., -1:, None], nugget, exact)

    def scores(self, width: int) -> bool:
        return True

    def names(self, theta: Tensor) -> list[str]:
        return FAMILIES["auto"].names(theta)

    def box(self, span: Tensor, centre: Tensor) -> Box:
        which = span.new_tensor(self.kinds)
        return super().box(span, centre).append(0, 0, 0).append(which, which, which)

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return super().parameters(theta, dim) | {"gradient_nugget": theta[..., -2:-1].exp()}


def _scaled(rows: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, derivatives.Rows]:
    x, lengthscale = rows[..., :-2], theta[..., None, :-2].exp()
    centre = x.mean(-2, keepdim=True)
    scaled = (x - centre) / lengthscale, steps_of(rows) / lengthscale
    return centre, lengthscale, derivatives.Rows(*scaled)
