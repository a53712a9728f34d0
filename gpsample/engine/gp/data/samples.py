"""The samples that a model is fitted to: merged, warped and standardised."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.arrays import coarsened, map_tensors
from gpsample.engine.data.spread import extent_of, unmoved
from gpsample.engine.gp.data.derivatives import Derivatives, steps_of
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.data.repeats import Designs, Noise, Replicates, merge, weights
from gpsample.engine.gp.data.rows import Data
from gpsample.engine.gp.data.system import System, UnderWarps, block
from gpsample.engine.gp.data.trends import RESOLVED, Trend, term_count
from gpsample.engine.models.warps import Warp, WarpOptions
from gpsample_kernels import cached_with_graph, exact_distances, gls, transformed


@dataclass(frozen=True, eq=False)
class Samples:
    """The distinct designs and their latent outputs, with scales that make them of order one."""

    x: Tensor  # [..., n, d]
    y: Tensor  # [..., n]
    mask: Tensor | None  # [..., n]; None when all are in use
    span: Tensor  # [..., d]; of an input that the samples have not moved, how far it could vary
    shift: Tensor  # [..., 1]
    scale: Tensor  # [..., 1]
    flat: Tensor  # [...]; true where the outputs do not vary, so there is nothing to fit
    trend: Trend
    # Both are None while every sample is one result, with the same unknown noise.
    noise: Noise | None = None
    rows: Replicates | None = None
    rounded: bool = False  # whether the standardised outputs are, as by `coarsened`
    derivatives: Derivatives | None = None  # of the latent outputs
    levels: Tensor | None = None  # [..., n]
    inherited: Tensor | None = None  # [..., n, n]; see Data
    formula: MeanFunction | None = None  # see Known
    offsets: Tensor | None = None  # [..., n]
    sigma: Tensor | None = None  # [...]

    @classmethod
    def of(
        cls,
        data: Data,
        degree: int,
        warp: Warp | None = None,
        share: Tensor | None = None,
        count: int = 1,
    ) -> "Samples":
        """The samples of `data`, for a trend of `degree`. `share` [..., r] is relative noise.

        With several fidelities, `count` is their number.
        """
        x, y, used, std, designs, slopes, levels, inherited, known, widths = data
        fewest, needed = int(used.sum(-1).min()), term_count(degree, x.shape[-1])
        if fewest < needed:
            raise InputError(
                f"The trend has {needed} terms in {x.shape[-1]} inputs, but there are only "
                f"{fewest} samples; add samples or choose a simpler trend."
            )
        if slopes is not None and warp is not None:
            stretch = warp.log_slope(y.gather(-1, slopes.sample)).exp()
            slopes = slopes._replace(slope=slopes.slope * stretch)
        y = y if warp is None else warp(y)
        offsets = known.offsets
        shift, scale, flat = _scales(y if offsets is None else y - offsets, used, known.mean)
        noise = rows = None
        if not (designs is None and std is None and share is None):
            designs = designs or Designs.single(used)
            y, noise, rows = merge(designs, y, used, data.noise(warp, share, scale))
            x, used = x.take_along_dim(designs.first[..., None], -2), designs.mask
            slopes = slopes and slopes._replace(sample=designs.of_row.gather(-1, slopes.sample))
            levels = None if levels is None else levels.gather(-1, designs.first)
            offsets = None if offsets is None else offsets.gather(-1, designs.first)
            inherited = None if inherited is None else block(inherited, designs.first)
        whole = fewest == used.shape[-1] if designs is None else used.all()
        span, mask = _span(x, widths, used), None if whole else used
        moved = extent_of(x) > RESOLVED * span  # an input that only rounding has moved is held
        if not transformed() and not moved.all():
            x = x + (x[..., :1, :] - x).detach() * ~moved[..., None, :]
        trend = Trend.over(x, span, mask, degree)
        if known.mean is not None and degree == 0:
            trend = replace(trend, basis=known.mean.isnan()[..., None].to(x))
        if levels is not None and count > 1:
            trend = trend.by_level(levels[..., None], mask, count)
        more: dict[str, Any] = {"derivatives": slopes, "levels": levels, "inherited": inherited}
        more |= {"formula": known.formula, "offsets": offsets, "sigma": known.sigma}
        return cls(x, y, mask, span, shift, scale, flat[..., 0], trend, noise, rows, **more)

    @cached_with_graph
    def tagged(self) -> tuple[Tensor, Tensor | None]:
        """The system's rows as the kernel takes them, and their mask. Derivatives come first."""
        if self.levels is not None:
            return torch.cat([self.x, self.levels[..., None]], -1), self.mask
        if self.derivatives is None:
            return self.x, self.mask
        own = torch.ones_like(self.y, dtype=torch.bool) if self.mask is None else self.mask
        mask = torch.cat([self.derivatives.mask, own], -1)
        return self.derivatives.rows(
            self.x, self.span
        ), mask if transformed() or not mask.all() else None

    def leave_one_out(self, solution: gls.Solution) -> tuple[Tensor, Tensor]:
        """Each design's error and variance [..., n], left out with its derivatives or levels."""
        if self.levels is not None:
            same = exact_distances(self.x, self.x) == 0
            return gls.leave_groups_out(solution, same.byte().argmax(-1))
        if (slopes := self.derivatives) is None:
            return gls.leave_one_out(solution)
        own = torch.arange(n := self.y.shape[-1], device=self.y.device).expand_as(self.y)
        error, variance = gls.leave_groups_out(solution, torch.cat([slopes.sample, own], -1))
        return error[..., -n:], variance[..., -n:]

    @property
    def count(self) -> Tensor:
        """How many designs [...] are in use."""
        return (torch.ones_like(self.y) if self.mask is None else self.mask).sum(-1).to(self.y)

    @property
    def results(self) -> Tensor:
        """The latent outputs [..., r] row by row; NaN where masked."""
        if self.rows is not None:
            return self.rows.y
        return self.y if self.mask is None else self.y.where(self.mask, math.nan)

    def designs_of(self, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        """The design [..., m] of each of the `rows`, by default of all, and which are in use."""
        used = self.results.isfinite()
        rows = torch.arange(used.shape[-1], device=used.device) if rows is None else rows
        rows = rows.expand(*used.shape[:-1], -1)
        designs = rows if self.rows is None else self.rows.design.gather(-1, rows)
        return designs, used.gather(-1, rows)

    @property
    def at_last_level(self) -> Tensor:
        """[..., r], true for the rows in use that are of the last fidelity."""
        designs, used = self.designs_of(None)
        if self.levels is None:
            return used
        return used & (self.levels.gather(-1, designs) == self.trend.levels - 1)

    def log_jacobian(self, warp: Warp | None) -> Tensor:
        """ln |∂(standardised rows)/∂(results and derivatives)| [...], through the `warp`."""

        def log_slope(latent: Tensor) -> Tensor:
            return 0 * latent if warp is None else warp.log_slope(warp.inverse(latent))

        value = -self.system().results * self.scale[..., 0].log()
        if warp is not None:
            value = value + (log_slope(self.results.nan_to_num(0)) * self.results.isfinite()).sum(
                -1
            )
        if (slopes := self.derivatives) is None:
            return value
        stretch = self.span.gather(-1, slopes.axis).log()
        stretch = stretch + log_slope(self.y.gather(-1, slopes.sample))
        return value + (stretch * slopes.mask).sum(-1)

    def system(self) -> System:
        """The samples as the likelihood sees them."""
        return self._system

    @cached_with_graph
    def _system(self) -> System:
        (x, mask), y, unit = self.tagged, self.y - self.shift, self.scale.square()
        y = y if self.offsets is None else y - self.offsets
        terms, noise = self.trend(self.x if self.levels is None else x), self.noise
        if self.derivatives is not None:
            own = x[..., : self.derivatives.slope.shape[-1], :]
            at, step = own[..., :-2], steps_of(own)
            # A central difference is exact for a quadratic.
            terms = torch.cat([(self.trend(at + step) - self.trend(at - step)) / 2, terms], -2)
            noise = noise or Noise(torch.ones_like(y), None)
            y = torch.cat([self.derivatives.slope * own[..., -1], y], -1)
        y = coarsened(y / self.scale, 34) if self.rounded else y / self.scale
        if mask is None:
            system = System(x, terms, y, y.new_full(y.shape[:-1], y.shape[-1]), None)
        else:
            system = System(x, terms * mask[..., None], y * mask, mask.sum(-1).to(y.dtype), mask)
        system = system._replace(known_sigma=self.sigma is not None)
        if self.inherited is not None:
            system = system._replace(inherited=self.inherited / unit[..., None])
        if noise is not None:
            known = None if noise.known is None else _padded(noise.known / unit, y)
            system = system._replace(noise=Noise(_padded(noise.share, y), known))
        if self.rows is None:
            return system
        scatter, spare = _padded(self.rows.scatter / unit, y), _padded(self.rows.spare, y)
        return system._replace(scatter=scatter, spare=spare)

    def under(self, candidates: WarpOptions, data: Data) -> UnderWarps:
        """The samples under each candidate warp. Their noise keeps its present pattern."""
        used, y = data.used.unsqueeze(-2), data.y.unsqueeze(-2)
        shift, scale, _ = _scales(latent := candidates.warps(y), used)
        # The Jacobian is counted from the identity's, so that it is free of the outputs' units.
        jacobian = (candidates.warps.log_slope(y) - (scale / scale[..., :1, :]).log()) * used
        latent, scatter = (latent - shift) / scale * used, None
        if self.rows is not None:
            designs = data.designs or Designs.single(data.used)
            latent, scatter = designs.average(latent, weights(self.rows.noise, data.used))
            latent = latent * designs.mask.unsqueeze(-2)
            scatter = scatter * (self.rows.spare > 0).unsqueeze(-2)
            jacobian = designs.total(jacobian)
        if (slopes := data.derivatives) is not None:
            stretch = candidates.warps.log_slope(data.y.gather(-1, slopes.sample).unsqueeze(-2))
            steps = (slopes.slope * self.span.gather(-1, slopes.axis)).unsqueeze(-2)
            latent = torch.cat([steps * stretch.exp() / scale, latent], -1)
            stretch = (stretch - (scale / scale[..., :1, :]).log()) * slopes.mask.unsqueeze(-2)
            jacobian = torch.cat([stretch, jacobian], -1)
            scatter = None if scatter is None else _padded(scatter, latent)
        return UnderWarps(latent, scatter, jacobian, candidates.penalty)

    def without_scatter(self) -> "Samples":
        """These samples, with each design's mean taken as its only result."""
        assert self.rows is not None
        zero = torch.zeros_like(self.y)
        return replace(self, rows=self.rows._replace(scatter=zero, spare=zero, constant=zero))

    def with_known_noise(self) -> "Samples":
        """These samples, ready to be `extended` by some whose noise is known."""
        zero = torch.zeros_like(self.y)
        designs, noise = self.designs_of(None)[0], Noise(zero + 1, None)
        rows = self.rows or Replicates(self.results, designs, noise, zero, zero, zero)
        own, each = (
            Noise(share, 0 * share if known is None else known)
            for share, known in (self.noise or noise, rows.noise)
        )
        return replace(self, noise=own, rows=rows._replace(noise=each))

    def extended(self, x: Tensor, y: Tensor, noise: Noise) -> "Samples":
        """These samples and `x` [..., m, d] with `y` [..., m], on the same scales."""
        batch, zero = y.shape[:-1], torch.zeros_like(y)

        def joined(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat([old.expand(*batch, -1), new], -1)

        mask = None if self.mask is None else joined(self.mask, zero == 0)
        dim, levels = self.x.shape[-1], self.levels
        if levels is not None:
            new = x[..., dim] if x.shape[-1] > dim else zero + self.trend.levels - 1
            levels = joined(levels, new)
        offsets = self.offsets
        if offsets is not None and self.formula is not None:
            offsets = joined(offsets, self.formula(x) + zero)
        x = torch.cat([self.x.expand(*batch, -1, -1), x[..., :dim]], -2)
        slopes = map_tensors(lambda field: field.expand(*batch, -1), self.derivatives)
        grown = replace(self, x=x, y=joined(self.y, y), mask=mask, levels=levels)
        grown = replace(grown, derivatives=slopes, offsets=offsets)
        if self.noise is None or (old := self.rows) is None:
            return grown
        design = self.y.shape[-1] + torch.arange(y.shape[-1], device=y.device).expand_as(y)
        each = joined(old.y, y), joined(old.design, design), old.noise.extended(noise)
        rows = Replicates(*each, *(joined(field, zero) for field in old[3:]))
        return replace(grown, noise=self.noise.extended(noise), rows=rows)


def _padded(values: Tensor, like: Tensor) -> Tensor:
    """`values` [..., n] of the designs, after a zero for each derivative among the rows `like`."""
    return torch.nn.functional.pad(values, (like.shape[-1] - values.shape[-1], 0))


def _or_size_of(value: Tensor, size: Tensor, constant: Tensor) -> Tensor:
    """`size`, or for a constant the only scale there is: its own magnitude, or else 1."""
    return size.where(~constant, value.abs().where(value != 0, 1))


def _span(x: Tensor, widths: Tensor | None, used: Tensor) -> Tensor:
    """The extent [..., d] of the samples, or for an input that they have not moved its width."""
    low, high = x.amin(-2), x.amax(-2)
    span = _or_size_of(high, high - low, high - low <= 1e-14 * high.abs())
    if widths is None:
        return span
    return widths.where(unmoved(high - low, widths, used.sum(-1, keepdim=True)), span)


def _scales(y: Tensor, used: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and std [..., 1] of those `y` that are `used`, and whether they are constant.

    Where the `mean` is known, the std is about that.
    """
    count = used.sum(-1, keepdim=True)
    shift = (y * used).sum(-1, keepdim=True) / count
    shift = shift if mean is None else shift.where(mean.isnan(), mean)
    rest = (y - shift) * used
    largest = rest.detach().abs().amax(-1, keepdim=True)
    flat = largest <= 1e-14 * shift.abs()
    square = (rest / (largest + flat)).square().sum(-1, keepdim=True) / count
    return shift, _or_size_of(shift, largest * (square + flat).sqrt(), flat), flat
