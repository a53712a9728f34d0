"""Known partial derivatives, as further rows of a model.

The letters are r results, n distinct designs, d inputs and g derivatives.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import InputError, Values, as_tensor
from gpsample.engine.models.warps import Focus
from gpsample_kernels.distances import nearest_better

MOST_DERIVATIVES = 2000  # in one model, as each is a row of the matrix that is factorised


class Derivatives(NamedTuple):
    """The partial derivatives that a model uses. Each field is [..., g].

    Attributes:
        slope: The derivative's value, or 0 where it is masked.
        sample: The index of its result or, once repeats are merged, of its design.
        axis: The input in which it is taken.
        mask: False for the padding of a batch entry that has fewer.
    """

    slope: Tensor
    sample: Tensor
    axis: Tensor
    mask: Tensor

    @classmethod
    def most_useful(
        cls, x: Tensor, y: Tensor, gradients: Tensor, focus: Focus | None
    ) -> "Derivatives | None":
        """Return as many of `gradients` [..., r, d] as a model takes; None if all are NaN.

        A point's worth is its distance from the nearest that ranks higher, since one in a cluster
        adds least. Points rank by their distance from the `focus`, and otherwise by their order.
        """
        known = gradients.isfinite()
        if not known.any():
            return None
        x = x.detach()
        rank = _ranks(y.detach(), focus).where(known.any(-1), math.inf)
        span = (x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)).clamp_min(1e-300)
        worth = nearest_better((x - x.mean(-2, keepdim=True)) / span, rank)
        worth = worth[..., None].where(known, -1).flatten(-2)

        count = min(int(known.sum((-2, -1)).max()), MOST_DERIVATIVES)
        chosen = worth.argsort(descending=True, stable=True)[..., :count].sort().values
        slope = gradients.flatten(-2).gather(-1, chosen)
        dim = x.shape[-1]
        return cls(
            slope=slope.nan_to_num(0),
            sample=chosen // dim,
            axis=chosen % dim,
            mask=slope.isfinite(),
        )

    def kernel_rows(self, x: Tensor, span: Tensor) -> Tensor:
        """Return the rows [..., g + n, d + 2] of the derivatives, and then of the designs `x`.

        The two further columns are an input and a step along it, as the `Enhanced` kernel takes
        them. The step is that input's `span` [..., d], and 0 for a value.
        """
        length = span.expand(*x.shape[:-2], -1).gather(-1, self.axis)
        step = torch.stack([self.axis.to(x), length], -1)
        of_derivatives = torch.cat([x.take_along_dim(self.sample[..., None], -2), step], -1)
        return torch.cat([of_derivatives, pad(x, (0, 2))], -2)


def _ranks(y: Tensor, focus: Focus | None) -> Tensor:
    """The rank [..., r] of each result, from 0 for the nearest to the `focus` or for the first."""
    if focus is None:
        return torch.arange(y.shape[-1], device=y.device).expand_as(y).to(y)
    least, most = y.aminmax(dim=-1, keepdim=True)
    low = focus.low.nan_to_num(0).clamp(least, most)
    high = focus.high.nan_to_num(0).clamp(least, most)
    distance = (low - y).maximum(y - high).relu()
    return distance.argsort(stable=True).argsort(stable=True).to(y)


def steps_of(rows: Tensor) -> Tensor:
    """Return the step [..., m, d] along which each of `rows` [..., m, d + 2] is a derivative."""
    axes = torch.arange(rows.shape[-1] - 2, device=rows.device)
    return rows[..., -1:] * (rows[..., -2:-1] == axes)


def read_gradients(gradients: Values, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return a user's `gradients` in this `shape` [..., r, d], with NaN for any not finite."""
    given = as_tensor(gradients, "gradients", device)
    table = shape[-2:]
    if given.ndim < 2 and 1 in table and given.numel() == math.prod(table):
        given = given.reshape(table)
    if given.shape[-2:] != table or given.shape[:-2] not in (shape[:-2], ()):
        raise InputError(
            f"gradients must have shape {list(shape)}, a row for each result and a column for each "
            f"input, not {list(given.shape)}; give NaN for those that are not known."
        )
    return given.where(given.isfinite(), math.nan).expand(shape)
