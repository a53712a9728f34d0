"""Ordinary Kriging with a built-in kernel, and its gradient in the points; see `gls` for formulas.

The letters are e batch entries, n samples, m points and d inputs. An item of a loop is one entry's
span of points, and it takes them in blocks of eight. The points `x` [e or a divisor of e, m, d]
repeat over the entries.
"""

from typing import NamedTuple

from gpsample_kernels.floors import LEAST_VARIANCE
from gpsample_kernels.loops.correlation import by_points, correlate, in_lengthscales, read_kernel
from gpsample_kernels.loops.elementary import at_least, put, spread, sqrt, take, where_less
from gpsample_kernels.loops.matrices import SPAN, row_times, substitute
from gpsample_kernels.native.arrays import Integers, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, routine
from gpsample_kernels.native.lanes import WIDTH, Lanes, Panel, empty, panel_of, release, zeros


class ScaledSamples(NamedTuple):
    """The samples of e entries, as their kernels see them."""

    kinds: Integers  # [e]
    scales: Stack  # [e, 4, d]
    z: Stack  # [e, n, d]


class Factorised(NamedTuple):
    """The rest of e fitted models, in the terms of a `gls.Solution` with one term in its trend."""

    used: Rows  # [e, n], 0 for a masked sample and otherwise 1; or [0, n] if none is masked
    upper: Stack  # Lᵀ [e, n, n]
    weights: Rows  # [e, n], in the outputs' units
    white_terms: Rows  # [e, n]
    level: Vector  # the mean far from every sample
    term: Vector  # the trend's one term: 1, or 0 where the mean is known
    trend_factor: Vector
    sigma: Vector


@loop
def scale_samples(entry: int, kinds: Integers, theta: Rows, x: Stack, out: ScaledSamples) -> None:
    """Fill `out` for the samples `x`, the parameters `theta` [e, k] and the variants' `kinds`."""
    samples = x[entry % len(x)]
    scales = out.scales[entry]
    kind = read_kernel(kinds, theta[entry], theta[entry, -1], samples[0], scales)
    out.kinds[entry] = kind
    in_lengthscales(kind, scales, samples, out.z[entry])


@loop
def moments(
    item: int,
    samples: ScaledSamples,
    model: Factorised,
    x: Stack,
    means: Rows,
    stds: Rows,
    kept: Stack,
    kept_decays: Stack,
    known: int,
) -> None:
    """Write the `means` and the `stds` [e, m] at `x`. Either may have no rows, and is then skipped.

    Args:
        kept: [e·blocks or 0, n or more, 8], in which each block's L⁻¹r is kept for a later call.
        kept_decays: The same for the correlations' decays.
        known: How many rows of `kept` an earlier call has filled, for the same first samples. Each
            further sample is then an update of rank one.
    """
    entry, start, stop = _span(item, x.shape[1])
    _, count, dim = samples.z.shape
    points = zeros(dim, WIDTH)
    scratch = empty(count, WIDTH)
    decay_scratch = empty(count, WIDTH)
    for first in range(start, stop, WIDTH):
        block = _block(entry, first, x.shape[1])
        cross = kept[block] if len(kept) else scratch
        decays = kept_decays[block] if len(kept_decays) else decay_scratch
        explained = panel_of(cross, 0)
        _correlate_block(samples, entry, x, first, known, points, cross, decays)
        if len(model.used):
            for j in range(known, count):
                explained[j] *= model.used[entry, j]
        if len(means):
            mean = row_times(model.weights, entry, explained, 0, count) + model.level[entry]
            put(means[entry], first, mean)
        if len(stds):
            substitute(model.upper[entry].T, explained, known, count)
            variance, _ = _variance(model, entry, explained)
            put(stds[entry], first, sqrt(at_least(variance, LEAST_VARIANCE)) * model.sigma[entry])
    release(points, scratch, decay_scratch)


@loop
def moments_backward(
    item: int,
    samples: ScaledSamples,
    model: Factorised,
    x: Stack,
    by_mean: Rows,
    by_std: Rows,
    kept: Stack,
    kept_decays: Stack,
    by_x: Stack,
) -> None:
    """Write the gradient `by_x` [e, m, d], from those in the results of a call of `moments`."""
    entry, start, stop = _span(item, x.shape[1])
    count = samples.z.shape[1]
    scratch = zeros(count, WIDTH)
    by_cross = panel_of(scratch, 0)
    for first in range(start, stop, WIDTH):
        block = _block(entry, first, x.shape[1])
        if len(by_std):
            explained = panel_of(kept[block], 0)
            variance, trend_error = _variance(model, entry, explained)
            slope = take(by_std[entry], first) * model.sigma[entry] / sqrt(variance)
            slope = where_less(variance, LEAST_VARIANCE, 0.0, slope)
            along_trend = trend_error / model.trend_factor[entry]
            for j in range(count):
                by_cross[j] = slope * (explained[j] + along_trend * model.white_terms[entry, j])
            substitute(model.upper[entry][::-1, ::-1], panel_of(scratch[::-1], 0), 0, count)
        by_this_mean = take(by_mean[entry], first) if len(by_mean) else spread(0.0)
        decays = panel_of(kept_decays[block], 0)
        for j in range(count):
            of_std = by_cross[j] if len(by_std) else spread(0.0)
            by_cross[j] = (by_this_mean * model.weights[entry, j] - of_std) * decays[j]
            if len(model.used):
                by_cross[j] *= model.used[entry, j]
        _pull_back(samples, entry, x, first, by_cross, by_x)
    release(scratch)


@loop
def correlations(item: int, samples: ScaledSamples, x: Stack, out: Stack, by_x: Stack) -> None:
    """Write the correlations `out` [e, n, m] with `x`.

    If `by_x` [e, m, d] has any entries, this is the backward pass instead: `out` holds the gradient
    in those correlations, and the gradient in `x` is written.
    """
    entry, start, stop = _span(item, x.shape[1])
    _, count, dim = samples.z.shape
    points = zeros(dim, WIDTH)
    cross = empty(count, WIDTH)
    decays = empty(count, WIDTH)
    table = out[entry]
    for first in range(start, stop, WIDTH):
        _correlate_block(samples, entry, x, first, 0, points, cross, decays)
        if len(by_x):
            weights = panel_of(decays, 0)
            for j in range(count):
                weights[j] *= take(table[j], first)
            _pull_back(samples, entry, x, first, weights, by_x)
        else:
            for j in range(count):
                put(table[j], first, panel_of(cross, 0)[j])
    release(points, cross, decays)


@routine
def _span(item: int, points: int) -> tuple[int, int, int]:
    """The entry of an `item`, and the points at which its span starts and stops."""
    entry, span = divmod(item, (points + SPAN - 1) // SPAN)
    return entry, span * SPAN, min(points, (span + 1) * SPAN)


@routine
def _block(entry: int, first: int, points: int) -> int:
    """The number, among all the entries' blocks, of the one that starts at the point `first`."""
    return entry * ((points + WIDTH - 1) // WIDTH) + first // WIDTH


@routine
def _correlate_block(
    samples: ScaledSamples,
    entry: int,
    x: Stack,
    first: int,
    known: int,
    points: Rows,
    cross: Rows,
    decays: Rows,
) -> None:
    """Write the block's `points` [d, 8], and their correlations with samples from `known` on."""
    kind = samples.kinds[entry]
    scales = samples.scales[entry]
    in_lengthscales(kind, scales, x[entry % len(x)][first : first + WIDTH], points.T)
    z = samples.z[entry][known:]
    correlate(kind, scales, z, panel_of(points, 0), panel_of(cross[known:], 0), panel_of(decays, 0))


@routine
def _pull_back(
    samples: ScaledSamples, entry: int, x: Stack, first: int, weights: Panel, by_x: Stack
) -> None:
    """Write a block of `by_x`, from the gradient in its correlations times their decays."""
    kind = samples.kinds[entry]
    scales = samples.scales[entry]
    block = x[entry % len(x)][first : first + WIDTH]
    count, dim = block.shape
    points = zeros(dim, WIDTH)
    gradient = empty(dim, WIDTH)
    in_lengthscales(kind, scales, block, points.T)
    by_points(kind, scales, samples.z[entry], panel_of(points, 0), weights, panel_of(gradient, 0))
    for i in range(count):
        for k in range(dim):
            by_x[entry, first + i, k] = gradient[k, i]
    release(points, gradient)


@routine
def _variance(model: Factorised, entry: int, explained: Panel) -> tuple[Lanes, Lanes]:
    """The variance over σ², and the error of the estimated trend, from L⁻¹r."""
    white_terms = model.white_terms[entry]
    squares = along_trend = spread(0.0)
    for j in range(len(white_terms)):
        squares += explained[j] * explained[j]
        along_trend += white_terms[j] * explained[j]
    trend_error = (model.term[entry] - along_trend) / model.trend_factor[entry]
    return 1 - squares + trend_error * trend_error, trend_error
