"""Rows that share a design, merged into one so that the cost follows the distinct designs.

This is exact (Binois et al. 2018): a design's weighted mean has the noise of one row over their
number, and the scatter about it tells of the noise alone. There are r rows and n designs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.repeatable import sums_by

_ODD = 0x9E3779B97F4A7C15 - 2**64


class Designs(NamedTuple):
    """Which rows are repeats of which."""

    of_row: Tensor  # [..., r]: the design of each row; any for a masked one
    first: Tensor  # [..., n]: the first row of each design
    mask: Tensor  # [..., n]: false for the padding of an entry that has fewer

    @classmethod
    def of(cls, x: Tensor, used: Tensor) -> "Designs | None":
        """The designs of the `used` [..., r] rows of `x` [..., r, d]; None if none repeats."""
        # Sorting by a hash of their bits brings equal rows together, with no r × r table.
        bits = (x + 0.0).contiguous().view(torch.int64)
        odd = 2 * torch.arange(x.shape[-1], device=x.device) ** 3 + 1
        mixed = (bits ^ (bits >> 32)) * _ODD * odd
        keys = (mixed ^ (mixed >> 29)).sum(-1).where(used, 2**63 - 1)
        keys, order = keys.sort(stable=True)
        same = (keys[..., 1:] == keys[..., :-1]) & used.gather(-1, order)[..., 1:]
        if not same.any():
            return None
        same &= (x.take_along_dim(order[..., None], -2).diff(dim=-2) == 0).all(-1)
        rows = torch.arange(x.shape[-2], device=x.device)
        start = rows.masked_fill(torch.nn.functional.pad(same, (1, 0)), 0).cummax(-1).values
        leader = order.scatter(-1, order, order.gather(-1, start))
        leads = (leader == rows) & used
        first = (~leads).byte().argsort(stable=True)[..., : int(leads.sum(-1).max())]
        of_row = (leads.cumsum(-1) - 1).clamp_min(0).gather(-1, leader)
        mask = leads.gather(-1, first)
        return cls(of_row, first.where(mask, first[..., :1]), mask)

    @classmethod
    def single(cls, used: Tensor) -> "Designs":
        """Each row as a design of its own."""
        rows = torch.arange(used.shape[-1], device=used.device).expand_as(used)
        return cls(rows, rows, used)

    def total(self, values: Tensor) -> Tensor:
        """The sums [..., w, n] of `values` [..., w, r] over each design's rows."""
        return sums_by(self.of_row.unsqueeze(-2), values, self.first.shape[-1])

    def average(self, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The means [..., w, n] of `y` [..., w, r] by `weight` [..., r], and their scatter."""
        weight = weight.unsqueeze(-2)
        base = y.take_along_dim(self.first.unsqueeze(-2), -1)  # so that equal rows keep their value
        rise = y - base.take_along_dim(self.of_row.unsqueeze(-2), -1)
        shift = self.total(rise * weight) / self.total(weight).clamp_min(1e-300)
        rest = rise - shift.take_along_dim(self.of_row.unsqueeze(-2), -1)
        return base + shift, self.total(rest.square() * weight)


class Noise(NamedTuple):
    """The noise variance of some samples: `share` times the fitted one, plus the `known`."""

    share: Tensor  # [..., n]
    known: Tensor | None  # [..., n]

    def variance(self, fitted: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        """[..., n], for the `fitted` variance [..., 1], with the known in multiples of `unit`."""
        own = fitted * self.share
        return own if self.known is None else own + self.known / unit

    def extended(self, more: "Noise") -> "Noise":
        """These samples, and then `more`, to whose batch shape they broadcast."""
        batch = more.share.shape[:-1]
        share, known = (
            None if old is None or new is None else torch.cat([old.expand(*batch, -1), new], -1)
            for old, new in zip(self, more, strict=True)
        )
        assert share is not None
        return Noise(share, known)


class Replicates(NamedTuple):
    """The results behind n merged samples, and what they add to the likelihood."""

    y: Tensor  # [..., r]; NaN where masked
    design: Tensor  # [..., r]
    noise: Noise  # [..., r]
    scatter: Tensor  # [..., n]: the sum of squares about the mean, where the noise is fitted
    spare: Tensor  # [..., n]: its degrees of freedom
    constant: Tensor  # [..., n]: the terms of the log-likelihood that no parameter changes


def weights(noise: Noise, used: Tensor) -> Tensor:
    """Each row's precision [..., r], up to a factor that a design's rows share."""
    return used / noise.variance(noise.share.new_ones(()))


def merge(
    designs: Designs, y: Tensor, used: Tensor, noise: Noise
) -> tuple[Tensor, Noise, Replicates]:
    """The mean [..., n] of each design's rows `y` [..., r], its noise, and the rows themselves.

    A row's noise is either known or fitted, and that is the same for all rows of a design.
    """
    weight = weights(noise, used)
    mean, scatter = (field[..., 0, :] for field in designs.average(y.unsqueeze(-2), weight))
    sums = designs.total(torch.stack([weight, used.to(y), weight.where(used, 1).log()], -2))
    precision, count, logs = sums.unbind(-2)
    precision, spare = precision.where(designs.mask, 1), (count - 1).clamp_min(0)
    fitted = noise.share.gather(-1, designs.first) > 0
    constant = 0.5 * (logs - precision.log() - ~fitted * (scatter + spare * math.log(2 * math.pi)))
    merged = Noise(fitted / precision, None if noise.known is None else ~fitted / precision)
    own = y.where(used, math.nan), designs.of_row, noise
    return mean, merged, Replicates(*own, scatter * fitted, spare * fitted, constant)
