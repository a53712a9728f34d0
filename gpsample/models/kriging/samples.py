"""The samples that a model is fitted to: checked, batched and standardised."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import limits
from gpsample.core.arrays import Values, as_tensor, require_finite
from gpsample.core.errors import InputError, warn
from gpsample.models.kriging.trends import Trend, term_count
from gpsample_kernels.chunks import common_shape
from gpsample_kernels.distances import exact_distances


class System(NamedTuple):
    """The tensors that the likelihood needs. Masked samples have zero `terms` and `y`."""

    x: Tensor  # [..., n, d]
    terms: Tensor  # [..., n, t]
    y: Tensor  # [..., n], standardised
    count: Tensor  # type: ignore[assignment]  # [...] of the samples in use
    mask: Tensor | None  # [..., n]

    def masked(self, matrix: Tensor) -> Tensor:
        """`matrix` [..., n, n] with each masked sample's row and column zero."""
        if self.mask is None:
            return matrix
        return matrix * (self.mask[..., :, None] & self.mask[..., None, :])

    def noise(self, nugget: Tensor) -> Tensor:
        """What to add to the diagonal: `nugget` [..., 1], and 1 in place of a masked sample."""
        return nugget if self.mask is None else nugget.where(self.mask, 1)


@dataclass(frozen=True, eq=False)
class Samples:
    """Inputs and outputs in their own units, with the scales that make them of order one."""

    x: Tensor  # [..., n, d]
    y: Tensor  # [..., n]
    mask: Tensor | None  # [..., n]; None when all are in use
    span: Tensor  # [..., d]; positive even for an input that does not vary
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    flat: Tensor  # [...]; true where the outputs do not vary, so there is nothing to fit
    trend: Trend

    @classmethod
    def read(
        cls, x: Values, y: Values, mask: Values | None, degree: int, merge_repeats: bool
    ) -> "Samples":
        """Check and standardise a user's samples, for a trend of the given `degree`."""
        x, y, used = read_pairs(as_tensor(x, "x").detach(), y, mask)
        y, (n, dim) = y.detach(), x.shape[-2:]
        limits.require_model(y.shape[:-1].numel(), n, x.device)
        limits.at_most(dim, limits.MOST_INPUTS, "inputs", "leave out those that cannot matter")
        if merge_repeats:
            y, used = _merge_repeats(x, y, used)
        count = used.sum(-1, keepdim=True)
        fewest, needed = int(count.min()), term_count(degree, dim)
        if fewest < needed:
            raise InputError(
                f"The trend has {needed} terms in {dim} inputs, but there are only {fewest} "
                "samples; add samples or choose a simpler trend."
            )
        # A masked row copies a real one, so that whatever it held cannot reach any result.
        first = used.byte().argmax(-1, keepdim=True)
        x = x.where(used[..., None], x.take_along_dim(first[..., None], -2))
        y = y.where(used, y.gather(-1, first))

        shift = (y * used).sum(-1, keepdim=True) / count
        largest = (y - shift).abs().amax(-1, keepdim=True)
        flat = largest <= 1e-14 * shift.abs()
        spread = largest * (((y - shift) / largest * used).square().sum(-1, True) / count).sqrt()
        scale = _or_size_of(shift, spread, flat)
        span = _span(x)
        mask = None if fewest == n else used
        return cls(x, y, mask, span, shift, scale, flat[..., 0], Trend.over(x, span, mask, degree))

    def system(self) -> System:
        """The samples as the likelihood sees them."""
        terms, y = self.trend(self.x), (self.y - self.shift) / self.scale
        if self.mask is None:
            return System(self.x, terms, y, y.new_full(y.shape[:-1], y.shape[-1]), None)
        count = self.mask.sum(-1).to(y.dtype)
        return System(self.x, terms * self.mask[..., None], y * self.mask, count, self.mask)

    def extended(self, x: Tensor, y: Tensor) -> "Samples":
        """With the samples `x` [..., m, d] and `y` [..., m] added, and the same scales."""
        batch = y.shape[:-1]
        mask = self.mask
        if mask is not None:
            mask = torch.cat([mask.expand(*batch, -1), torch.ones_like(y, dtype=torch.bool)], -1)
        x = torch.cat([self.x.expand(*batch, -1, -1), x], -2)
        return replace(self, x=x, y=torch.cat([self.y.expand(*batch, -1), y], -1), mask=mask)


def read_pairs(
    x: Tensor, y: Values, mask: Values | None = None, batch: tuple[int, ...] = ()
) -> tuple[Tensor, Tensor, Tensor]:
    """`x` [..., n, d], `y` [..., n] and `mask` [..., n], checked and broadcast to one batch."""
    y = torch.atleast_1d(as_tensor(y, "y", x.device))
    given = f"x has shape {list(x.shape)} and y has shape {list(y.shape)}"
    x = x.reshape(-1, 1) if x.ndim < 2 else x
    n = x.shape[-2]
    column = n > 1 or (y.shape[:-1] == x.shape[:-1] and mask is None)  # one sample is ambiguous
    if y.shape[-2:] == (n, 1) and y.ndim == x.ndim and column:
        y = y[..., 0]
    if x.numel() == 0 or y.numel() == 0:
        raise InputError(f"x and y must hold at least one sample, but {given}.")
    used = torch.ones_like(y) if mask is None else as_tensor(mask, "mask", x.device)
    try:
        shape = (*common_shape(x.shape[:-2], y.shape[:-1], batch), n)
    except ValueError:
        shape = ()
    if not shape or y.shape[-1] != n:
        raise InputError(f"x must be [..., n, d] and y must be [..., n], but {given}.")
    try:
        x, y, used = x.expand(*shape, -1), y.expand(shape), used.bool().expand(shape)
    except RuntimeError:
        raise InputError(f"mask must have y's shape {[*shape]}, not {[*used.shape]}.") from None
    require_finite(x.where(used[..., None], 0), "x")
    require_finite(y.where(used, 0)[..., None], "y")
    return x, y, used


def _or_size_of(value: Tensor, spread: Tensor, constant: Tensor) -> Tensor:
    """`spread`, or for a constant the only scale there is: its own size, or else 1."""
    return spread.where(~constant, value.abs().where(value != 0, 1))


def _span(x: Tensor) -> Tensor:
    low, high = x.aminmax(dim=-2)
    return _or_size_of(high, high - low, high - low <= 1e-14 * high.abs())


def _merge_repeats(x: Tensor, y: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Give the first of each set of equal points their mean output, and mask the others."""
    x = x.where(used[..., None], math.nan)
    same = exact_distances(x, x) == 0
    repeated = same.tril(-1).any(-1)
    if repeated.any():
        warn(
            f"An interpolating model cannot use repeated points ({int(repeated.sum())} here), so "
            "their outputs are averaged; use nugget='auto' to treat the differences as noise."
        )
        y = y[..., None, :].where(same, 0).sum(-1) / same.sum(-1)
    return y, used & ~repeated
