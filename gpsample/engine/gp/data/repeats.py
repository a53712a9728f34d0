"""Results that share a design, merged into one sample so that the cost follows the designs.

This is exact (Binois et al. 2018): a design's weighted mean has the noise of one result over their
number, and the scatter about that mean tells of the noise alone. The letters are r results, n
distinct designs, and w versions of the outputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample_kernels.repeatable import sums_by

_HASH_MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64  # 2⁶⁴ over the golden ratio, as a signed integer
_LAST_KEY = 2**63 - 1


class Designs(NamedTuple):
    """Which rows of the observations are repeats of which.

    Attributes:
        of_row: [..., r], the index of each row's design. That of a masked row means nothing.
        first: [..., n], the first row of each design.
        mask: [..., n], false for the padding of a batch entry that has fewer designs.
    """

    of_row: Tensor
    first: Tensor
    mask: Tensor

    @classmethod
    def of(cls, x: Tensor, used: Tensor) -> "Designs | None":
        """Return the designs of the rows `x` [..., r, d] that are `used`; None if none repeats."""
        # Sorting by a hash brings equal rows together, with no r × r table.
        keys, order = _hashed(x).where(used, _LAST_KEY).sort(stable=True)
        repeats_previous = (keys[..., 1:] == keys[..., :-1]) & used.gather(-1, order)[..., 1:]
        if not repeats_previous.any():
            return None
        in_order = x.take_along_dim(order[..., None], -2)
        repeats_previous &= (in_order.diff(dim=-2) == 0).all(-1)  # hashes can collide

        rows = torch.arange(x.shape[-2], device=x.device)
        run_start = rows.masked_fill(pad(repeats_previous, (1, 0)), 0).cummax(-1).values
        first_equal = order.scatter(-1, order, order.gather(-1, run_start))
        is_first = (first_equal == rows) & used

        count = int(is_first.sum(-1).max())
        first = (~is_first).byte().argsort(stable=True)[..., :count]
        mask = is_first.gather(-1, first)
        of_row = (is_first.cumsum(-1) - 1).clamp_min(0).gather(-1, first_equal)
        return cls(of_row=of_row, first=first.where(mask, first[..., :1]), mask=mask)

    @classmethod
    def unrepeated(cls, used: Tensor) -> "Designs":
        """Return a design for each row, masked where that is not `used` [..., r]."""
        rows = torch.arange(used.shape[-1], device=used.device).expand_as(used)
        return cls(of_row=rows, first=rows, mask=used)

    def total(self, values: Tensor) -> Tensor:
        """Return the sums [..., w, n] of `values` [..., w, r] over each design's rows."""
        return sums_by(self.of_row.unsqueeze(-2), values, self.first.shape[-1])

    def mean_and_scatter(self, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return each design's mean of `y` [..., w, r], and the sum of squares about it.

        Both are [..., w, n], and weighted by `weight` [..., r].
        """
        weight = weight.unsqueeze(-2)
        of_row = self.of_row.unsqueeze(-2)
        # The mean is counted from the first result, so that equal results keep their exact value.
        base = y.take_along_dim(self.first.unsqueeze(-2), -1)
        rise = y - base.take_along_dim(of_row, -1)
        mean_rise = self.total(rise * weight) / self.total(weight).clamp_min(1e-300)
        residual = rise - mean_rise.take_along_dim(of_row, -1)
        return base + mean_rise, self.total(residual.square() * weight)


def _hashed(x: Tensor) -> Tensor:
    """An integer [..., r] from the bits of each row of `x` [..., r, d]."""
    bits = (x + 0.0).contiguous().view(torch.int64)  # the sum turns −0 into 0
    odd_by_column = 2 * torch.arange(x.shape[-1], device=x.device) ** 3 + 1
    mixed = (bits ^ (bits >> 32)) * _HASH_MULTIPLIER * odd_by_column
    return (mixed ^ (mixed >> 29)).sum(-1)


class Noise(NamedTuple):
    """The noise variance of each of n samples: `share` times the fitted one, plus the `known`."""

    share: Tensor  # [..., n]
    known: Tensor | None  # [..., n]

    def variance(self, fitted: Tensor, unit: Tensor | float = 1.0) -> Tensor:
        """Return the variances [..., n] for the `fitted` one, with the known over `unit`."""
        variance = fitted * self.share
        return variance if self.known is None else variance + self.known / unit

    def precision(self, used: Tensor) -> Tensor:
        """Return 1/variance [..., n] where `used`, up to a factor that a design's results share."""
        return used / self.variance(self.share.new_ones(()))

    def with_known(self) -> "Noise":
        """Return the same noise, with zeros for its `known` part if it has none."""
        return Noise(self.share, 0 * self.share) if self.known is None else self

    def extended(self, more: "Noise") -> "Noise":
        """Return the noise of these samples and then of `more`, in the batch shape of those."""
        share = appended(self.share, more.share)
        if self.known is None or more.known is None:
            return Noise(share, None)
        return Noise(share, appended(self.known, more.known))


def appended(old: Tensor, new: Tensor) -> Tensor:
    """Return `old` [..., n] and then `new` [..., m], in the batch shape of `new`."""
    return torch.cat([old.expand(*new.shape[:-1], -1), new], -1)


class Replicates(NamedTuple):
    """The r results behind n merged samples, and what they add to the likelihood.

    Attributes:
        y: [..., r], the latent outputs; NaN where masked.
        design: [..., r], the index of each result's design.
        noise: That [..., r] of each result.
        scatter: [..., n], the sum of squares about a design's mean, where the noise is fitted.
        spare: [..., n], the degrees of freedom of that sum.
        constant: [..., n], the terms of the log-likelihood that no hyperparameter changes.
    """

    y: Tensor
    design: Tensor
    noise: Noise
    scatter: Tensor
    spare: Tensor
    constant: Tensor

    def extended(self, y: Tensor, noise: Noise) -> "Replicates":
        """Return these results and then `y` [..., m], of which each has a design to itself."""
        new_designs = self.scatter.shape[-1] + torch.arange(y.shape[-1], device=y.device)
        zero = torch.zeros_like(y)
        return Replicates(
            y=appended(self.y, y),
            design=appended(self.design, new_designs.expand_as(y)),
            noise=self.noise.extended(noise),
            scatter=appended(self.scatter, zero),
            spare=appended(self.spare, zero),
            constant=appended(self.constant, zero),
        )


def merge(
    designs: Designs, y: Tensor, used: Tensor, noise: Noise
) -> tuple[Tensor, Noise, Replicates]:
    """Return each design's mean [..., n] of `y` [..., r], that mean's noise, and the replicates.

    A result's noise is either known or fitted, and that is the same for all results of a design.
    """
    weight = noise.precision(used)
    mean, scatter = designs.mean_and_scatter(y.unsqueeze(-2), weight)
    mean = mean[..., 0, :]
    scatter = scatter[..., 0, :]

    summands = torch.stack([weight, used.to(y), weight.where(used, 1).log()], -2)
    precision, count, log_weights = designs.total(summands).unbind(-2)
    precision = precision.where(designs.mask, 1)
    degrees_of_freedom = (count - 1).clamp_min(0)

    is_fitted = noise.share.gather(-1, designs.first) > 0
    is_known = ~is_fitted
    noise_of_mean = Noise(
        share=is_fitted / precision,
        known=None if noise.known is None else is_known / precision,
    )
    # Under a known noise the scatter is a constant of the likelihood too.
    known_deviance = is_known * (scatter + degrees_of_freedom * math.log(2 * math.pi))
    replicates = Replicates(
        y=y.where(used, math.nan),
        design=designs.of_row,
        noise=noise,
        scatter=scatter * is_fitted,
        spare=degrees_of_freedom * is_fitted,
        constant=0.5 * (log_weights - precision.log() - known_deviance),
    )
    return mean, noise_of_mean, replicates
