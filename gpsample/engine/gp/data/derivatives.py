"""Known partial derivatives as rows of a model: r results, n distinct designs, g derivatives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor
from gpsample.engine.models.warps import Focus
from gpsample_kernels.distances import nearest_better

MOST_DERIVATIVES = 2000  # in a model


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
        x, y = x.detach(), y.detach()
        rank = torch.arange(y.shape[-1], device=y.device).expand_as(y)
        if focus is not None:
            low, high = (end.nan_to_num(0).clamp(*y.aminmax(dim=-1, keepdim=True)) for end in focus)
            rank = (low - y).maximum(y - high).relu().argsort(stable=True).argsort(stable=True)
        span = (x.amax(-2, True) - x.amin(-2, True)).clamp_min(1e-300)
        rank = rank.to(y).where(known.any(-1), math.inf)
        worth = nearest_better((x - x.mean(-2, True)) / span, rank)
        worth = worth[..., None].where(known, -1).flatten(-2)
        count = min(int(known.sum((-2, -1)).max()), MOST_DERIVATIVES)
        kept = worth.argsort(descending=True, stable=True)[..., :count].sort().values
        slope, dim = gradients.flatten(-2).gather(-1, kept), x.shape[-1]
        return cls(slope.nan_to_num(0), kept // dim, kept % dim, slope.isfinite())

    def rows(self, x: Tensor, span: Tensor) -> Tensor:
        """The kernel's rows [..., g + n, d + 2]: the derivatives, then the designs `x`."""
        length = span.expand(*x.shape[:-2], -1).gather(-1, self.axis)
        step = torch.stack([self.axis.to(x), length], -1)
        own = torch.cat([x.take_along_dim(self.sample[..., None], -2), step], -1)
        return torch.cat([own, torch.nn.functional.pad(x, (0, 2))], -2)


def steps_of(rows: Tensor) -> Tensor:
    """The step [..., m, d] along which each of `rows` [..., m, d + 2] is a derivative."""
    axes = torch.arange(rows.shape[-1] - 2, device=rows.device)
    return rows[..., -1:] * (rows[..., -2:-1] == axes)


def read_gradients(gradients: Values, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """`gradients` as a tensor of this `shape` [..., n, d], with NaN for each that is not finite."""
    found = as_tensor(gradients, "gradients", device)
    if found.ndim < 2 and 1 in shape[-2:] and found.numel() == math.prod(shape[-2:]):
        found = found.reshape(shape[-2:])
    if found.shape[-2:] != shape[-2:] or found.shape[:-2] not in (shape[:-2], ()):
        raise InputError(
            f"gradients must have shape {[*shape]}, a row for each result and a column for each "
            f"input, not {[*found.shape]}; give NaN for those that are not known."
        )
    return found.where(found.isfinite(), math.nan).expand(shape)
