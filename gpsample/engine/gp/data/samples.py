"""The samples that a model is fitted to: warped, merged by design, and with their scales.

The letters are r results, n distinct designs, g derivatives, d inputs and w candidate warps.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import InputError
from gpsample.core.arrays import coarsened, map_tensors
from gpsample.engine.gp.data.derivatives import Derivatives, steps_of
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.repeats import Designs, Noise, Replicates, appended, merge
from gpsample.engine.gp.data.scaling import OutputScales, input_span, without_rounding_noise
from gpsample.engine.gp.data.system import OUTPUT_BITS, KrigingSystem, WarpedOutputs, submatrix
from gpsample.engine.gp.data.trends import Trend, term_count
from gpsample.engine.models.warp_candidates import WarpCandidates
from gpsample.engine.models.warps import Warp
from gpsample_kernels import cached_with_graph, exact_distances, gls, tracked, transformed


@dataclass(frozen=True, eq=False)
class Samples:
    """The distinct designs and their latent outputs, which are the outputs after any warp.

    Attributes:
        x: [..., n, d], the designs.
        y: [..., n], the mean of each design's latent outputs.
        mask: [..., n], true for the designs in use; None if all are.
        span: [..., d], each input's extent or, if it has barely moved, how far it could vary.
        shift, scale: [..., 1], which standardise the outputs as (y − shift)/scale.
        flat: [...], true where the outputs do not vary, so that there is nothing to fit.
        trend: The terms of the mean whose coefficients are estimated.
        noise: That of each design's mean.
        rows: The results one by one. This and `noise` are None while every design has one result,
            and all have the same unknown noise.
        rounded: Whether the standardised outputs are rounded to `OUTPUT_BITS`.
        derivatives: Those of the latent outputs.
        levels, inherited: [..., n] and [..., n, n], as in `Observations`.
        formula, offsets, sigma: As in `KnownPrior`, with `offsets` [..., n] at the designs.
    """

    x: Tensor
    y: Tensor
    mask: Tensor | None
    span: Tensor
    shift: Tensor
    scale: Tensor
    flat: Tensor
    trend: Trend
    noise: Noise | None = None
    rows: Replicates | None = None
    rounded: bool = False
    derivatives: Derivatives | None = None
    levels: Tensor | None = None
    inherited: Tensor | None = None
    formula: MeanFunction | None = None
    offsets: Tensor | None = None
    sigma: Tensor | None = None

    @classmethod
    def of(
        cls,
        data: Observations,
        degree: int,
        warp: Warp | None = None,
        noise_share: Tensor | None = None,
        level_count: int = 1,
    ) -> "Samples":
        """Return the samples of `data` under the `warp`, for a polynomial trend of this `degree`.

        Args:
            noise_share: [..., r], each result's noise variance as a multiple of the fitted one.
            level_count: The number of fidelities.
        """
        fewest = int(data.used.sum(-1).min())
        if fewest == 0 and data.used.shape[-1] > 0:
            raise InputError("The mask leaves a batch entry with no sample; keep at least one.")
        _require_enough(fewest, degree, dim=data.x.shape[-1])
        latent = data if warp is None else _warped(data, warp)
        known = data.known
        residual = latent.y if known.offsets is None else latent.y - known.offsets
        scales = OutputScales.of(residual, data.used, known.mean)

        noise = replicates = None
        if data.designs is None and data.std is None and noise_share is None:
            all_used = fewest == data.used.shape[-1]
        else:
            designs = data.designs or Designs.unrepeated(data.used)
            noise_of_results = data.noise(warp, noise_share, scales.scale)
            means, noise, replicates = merge(designs, latent.y, data.used, noise_of_results)
            latent = _by_design(latent, designs, means)
            all_used = bool(designs.mask.all())
        mask = None if all_used else latent.used

        span = input_span(latent.x, data.widths, latent.used)
        x = without_rounding_noise(latent.x, span)
        trend = Trend.over(x, span, mask, degree)
        if known.mean is not None and degree == 0:
            trend = replace(trend, basis=known.mean.isnan()[..., None].to(x))
        if latent.levels is not None and level_count > 1:
            trend = trend.by_level(latent.levels, mask, level_count)
        return cls(
            x=x,
            y=latent.y,
            mask=mask,
            span=span,
            shift=scales.shift,
            scale=scales.scale,
            flat=scales.flat[..., 0],
            trend=trend,
            noise=noise,
            rows=replicates,
            derivatives=latent.derivatives,
            levels=latent.levels,
            inherited=latent.inherited,
            formula=known.formula,
            offsets=latent.known.offsets,
            sigma=known.sigma,
        )

    # The results behind the samples

    @property
    def count(self) -> Tensor:
        """The number [...] of designs in use."""
        return (torch.ones_like(self.y) if self.mask is None else self.mask).sum(-1).to(self.y)

    @property
    def results(self) -> Tensor:
        """The latent outputs [..., r] one by one, with NaN where masked."""
        if self.rows is not None:
            return self.rows.y
        return self.y if self.mask is None else self.y.where(self.mask, math.nan)

    def designs_of(self, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the design of each result in `rows` [..., m], and whether it is in use.

        Both are [..., m]. None stands for all the results.
        """
        used = self.results.isfinite()
        if rows is None:
            rows = torch.arange(used.shape[-1], device=used.device)
        rows = rows.expand(*used.shape[:-1], -1)
        designs = rows if self.rows is None else self.rows.design.gather(-1, rows)
        return designs, used.gather(-1, rows)

    @property
    def at_last_level(self) -> Tensor:
        """[..., r], true for the results in use that are of the last fidelity."""
        designs, used = self.designs_of(None)
        if self.levels is None:
            return used
        return used & (self.levels.gather(-1, designs) == self.trend.levels - 1)

    # The samples as the likelihood sees them

    @cached_with_graph
    def system(self) -> KrigingSystem:
        """The standardised Kriging system, in which any derivatives come before the designs."""
        x, mask = self.kernel_rows
        y = self.y - self.shift
        if self.offsets is not None:
            y = y - self.offsets
        terms = self.trend(self.x if self.levels is None else x)
        noise = self.noise

        if self.derivatives is not None:
            of_derivatives = x[..., : self.derivatives.slope.shape[-1], :]
            terms = torch.cat([self._trend_derivatives(of_derivatives), terms], -2)
            noise = noise or Noise(torch.ones_like(y), None)  # the nugget is for the values alone
            step_length = of_derivatives[..., -1]
            y = torch.cat([self.derivatives.slope * step_length, y], -1)

        y = y / self.scale
        if self.rounded:
            y = coarsened(y, OUTPUT_BITS)
        if mask is None:
            count = y.new_full(y.shape[:-1], y.shape[-1])
        else:
            count = mask.sum(-1).to(y.dtype)
            terms = terms * mask[..., None]
            y = y * mask
        system = KrigingSystem(x, terms, y, count, mask, known_sigma=self.sigma is not None)
        return self._with_noise(system, noise)

    @cached_with_graph
    def kernel_rows(self) -> tuple[Tensor, Tensor | None]:
        """The system's rows as the kernel takes them, and their mask."""
        if self.levels is not None:
            return torch.cat([self.x, self.levels[..., None]], -1), self.mask
        if self.derivatives is None:
            return self.x, self.mask
        used = torch.ones_like(self.y, dtype=torch.bool) if self.mask is None else self.mask
        mask = torch.cat([self.derivatives.mask, used], -1)
        rows = self.derivatives.kernel_rows(self.x, self.span)
        return rows, mask if transformed() or not mask.all() else None

    def _trend_derivatives(self, rows: Tensor) -> Tensor:
        """The derivatives [..., g, t] of the trend's terms at the kernel's `rows`."""
        x = rows[..., :-2]
        step = steps_of(rows)
        # A central difference is exact for a quadratic.
        return (self.trend(x + step) - self.trend(x - step)) / 2

    def _with_noise(self, system: KrigingSystem, noise: Noise | None) -> KrigingSystem:
        """`system`, with all that the samples say of their errors in its standardised units."""
        unit = self.scale.square()
        size = system.y.shape[-1]
        if self.inherited is not None:
            system = system._replace(inherited=self.inherited / unit[..., None])
        if noise is not None:
            known = None if noise.known is None else _after_derivatives(noise.known / unit, size)
            system = system._replace(noise=Noise(_after_derivatives(noise.share, size), known))
        if self.rows is not None:
            system = system._replace(
                scatter=_after_derivatives(self.rows.scatter / unit, size),
                scatter_freedom=_after_derivatives(self.rows.spare, size),
            )
        return system

    def under_warps(self, candidates: WarpCandidates, data: Observations) -> WarpedOutputs:
        """Return the system's outputs under each candidate warp of `data`, the samples' source.

        The noise keeps its present pattern.
        """
        warps = candidates.warps
        used = data.used.unsqueeze(-2)
        y = data.y.unsqueeze(-2)
        latent = warps(y)
        shift, scale, _ = OutputScales.of(latent, used)
        latent = (latent - shift) / scale * used
        # The Jacobian is counted from the identity's, so that it is free of the outputs' units.
        log_scale = (scale / scale[..., :1, :]).log()
        log_jacobian = (warps.log_slope(y) - log_scale) * used

        scatter = None
        if self.rows is not None:
            designs = data.designs or Designs.unrepeated(data.used)
            latent, scatter = designs.mean_and_scatter(latent, self.rows.noise.precision(data.used))
            latent = latent * designs.mask.unsqueeze(-2)
            scatter = scatter * (self.rows.spare > 0).unsqueeze(-2)
            log_jacobian = designs.total(log_jacobian)

        derivatives = data.derivatives
        if derivatives is not None:
            log_slope = warps.log_slope(data.y.gather(-1, derivatives.sample).unsqueeze(-2))
            rises = (derivatives.slope * self.span.gather(-1, derivatives.axis)).unsqueeze(-2)
            latent = torch.cat([rises * log_slope.exp() / scale, latent], -1)
            of_derivatives = (log_slope - log_scale) * derivatives.mask.unsqueeze(-2)
            log_jacobian = torch.cat([of_derivatives, log_jacobian], -1)
            scatter = None if scatter is None else _after_derivatives(scatter, latent.shape[-1])
        return WarpedOutputs(latent, scatter, log_jacobian, candidates.penalty)

    def log_jacobian(self, warp: Warp | None) -> Tensor:
        """Return ln |∂(the system's outputs)/∂(the user's results and derivatives)|, as [...]."""
        total = -self.system.result_count * self.scale[..., 0].log()
        if warp is not None:
            results = self.results
            log_slope = warp.log_slope(warp.inverse(results.nan_to_num(0)))
            total = total + (log_slope * results.isfinite()).sum(-1)
        derivatives = self.derivatives
        if derivatives is None:
            return total
        log_slope = self.span.gather(-1, derivatives.axis).log()
        if warp is not None:
            outputs = warp.inverse(self.y.gather(-1, derivatives.sample))
            log_slope = log_slope + warp.log_slope(outputs)
        return total + (log_slope * derivatives.mask).sum(-1)

    def leave_one_out(self, solution: gls.Solution) -> tuple[Tensor, Tensor]:
        """Return each design's leave-one-out error and variance [..., n], from the `solution`.

        A design is left out together with its derivatives, or with its other levels. The last
        answer is kept, as a fit makes several models of one solution.
        """
        if tracked(solution.weights):
            return self._leave_one_out(solution)
        kept = vars(self).get("_last_left_out")
        if kept is None or kept[0] is not solution:
            kept = vars(self)["_last_left_out"] = solution, self._leave_one_out(solution)
        return kept[1]

    def _leave_one_out(self, solution: gls.Solution) -> tuple[Tensor, Tensor]:
        if self.levels is not None:
            is_same_point = exact_distances(self.x, self.x) == 0
            return gls.leave_groups_out(solution, is_same_point.byte().argmax(-1))
        if self.derivatives is None:
            return gls.leave_one_out(solution)
        n = self.y.shape[-1]
        designs = torch.arange(n, device=self.y.device).expand_as(self.y)
        groups = torch.cat([self.derivatives.sample, designs], -1)
        error, variance = gls.leave_groups_out(solution, groups)
        return error[..., -n:], variance[..., -n:]

    # Changed samples

    def without_scatter(self) -> "Samples":
        """Return these samples, with each design's mean taken as its only result."""
        assert self.rows is not None
        zero = torch.zeros_like(self.y)
        return replace(self, rows=self.rows._replace(scatter=zero, spare=zero, constant=zero))

    def with_known_noise(self) -> "Samples":
        """Return these samples, ready to be `extended` by some whose noise is known."""
        zero = torch.zeros_like(self.y)
        even_noise = Noise(zero + 1, None)
        replicates = self.rows
        if replicates is None:
            designs, _ = self.designs_of(None)
            replicates = Replicates(
                self.results, designs, even_noise, scatter=zero, spare=zero, constant=zero
            )
        return replace(
            self,
            noise=(self.noise or even_noise).with_known(),
            rows=replicates._replace(noise=replicates.noise.with_known()),
        )

    def extended(self, x: Tensor, y: Tensor, noise: Noise) -> "Samples":
        """Return these samples and then `y` [..., m] at `x` [..., m, d], on the same scales.

        With fidelities, `x` is of the last level unless it has its level as one more column.
        """
        batch = y.shape[:-1]
        dim = self.x.shape[-1]
        zero = torch.zeros_like(y)
        levels = self.levels
        if levels is not None:
            new_levels = x[..., dim] if x.shape[-1] > dim else zero + self.trend.levels - 1
            levels = appended(levels, new_levels)
        offsets = self.offsets
        if offsets is not None and self.formula is not None:
            offsets = appended(offsets, self.formula(x) + zero)
        return replace(
            self,
            x=torch.cat([self.x.expand(*batch, -1, -1), x[..., :dim]], -2),
            y=appended(self.y, y),
            mask=None if self.mask is None else appended(self.mask, zero == 0),
            noise=None if self.noise is None else self.noise.extended(noise),
            rows=None if self.rows is None else self.rows.extended(y, noise),
            derivatives=map_tensors(lambda field: field.expand(*batch, -1), self.derivatives),
            levels=levels,
            offsets=offsets,
        )


def _require_enough(samples: int, degree: int, dim: int) -> None:
    """Refuse fewer `samples` than the trend has terms."""
    terms = term_count(degree, dim)
    if samples < terms:
        raise InputError(
            f"The trend has {terms} terms in {dim} inputs, but there are only "
            f"{samples} samples; add samples or choose a simpler trend."
        )


def _warped(data: Observations, warp: Warp) -> Observations:
    """`data` with its outputs warped, and its derivatives by the chain rule."""
    derivatives = data.derivatives
    if derivatives is not None:
        stretch = warp.log_slope(data.y.gather(-1, derivatives.sample)).exp()
        derivatives = derivatives._replace(slope=derivatives.slope * stretch)
    return data._replace(y=warp(data.y), derivatives=derivatives)


def _by_design(data: Observations, designs: Designs, means: Tensor) -> Observations:
    """`data` with one row for each of the `designs`, whose outputs are the `means` [..., n]."""
    derivatives = data.derivatives
    if derivatives is not None:
        derivatives = derivatives._replace(sample=designs.of_row.gather(-1, derivatives.sample))
    known = data.known
    if known.offsets is not None:
        known = known._replace(offsets=known.offsets.gather(-1, designs.first))
    return Observations(
        x=data.x.take_along_dim(designs.first[..., None], -2),
        y=means,
        used=designs.mask,
        derivatives=derivatives,
        levels=None if data.levels is None else data.levels.gather(-1, designs.first),
        inherited=None if data.inherited is None else submatrix(data.inherited, designs.first),
        known=known,
    )


def _after_derivatives(values: Tensor, size: int) -> Tensor:
    """The designs' `values` [..., n] as [..., size], after a zero for each derivative."""
    return pad(values, (size - values.shape[-1], 0))
