"""The loss of a search for hyperparameters, with its gradient and its average information.

It is the negated log-likelihood of ordinary Kriging with σ², the mean and the warp concentrated
out, plus a normal prior's. `likelihood` has the formulas. The letters are g data sets, v variants
of the kernel, w warps, n samples, d inputs, and p parameters: the kernel's, ln σ² if that is not
concentrated out, and then ln(nugget).
"""

import math
from typing import NamedTuple

from gpsample_kernels.floors import LEAST_PROCESS_VARIANCE
from gpsample_kernels.loops.correlation import (
    ANOVA,
    SCALES,
    by_parameters,
    complete_features,
    correlate,
    in_lengthscales,
    read_kernel,
)
from gpsample_kernels.loops.elementary import spread, take, total
from gpsample_kernels.loops.matrices import (
    factorise,
    multiply,
    padded,
    row_times,
    substitute,
    transpose,
)
from gpsample_kernels.native.arrays import Integers, Matrix, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, routine
from gpsample_kernels.native.lanes import WIDTH, empty, panel_along, panel_of, release, zeros

_LOG_2_PI = math.log(2 * math.pi)


class Problems(NamedTuple):
    """g data sets, each with the prior of v variants. A masked sample has zeros for its values."""

    kinds: Integers  # of the variants, as `read_kernel` takes them
    counts: Integers  # [g], at least 1: the samples after so many are masked, and cost nothing
    x: Stack  # [g, n, d]
    used: Rows  # [g, n], 0 for a masked sample and otherwise 1
    term: Rows  # [g, n], the trend's one term
    noise: Rows  # [g, n], each sample's noise variance in nuggets
    y: Stack  # [g, w, n]
    bonus: Rows  # [g, w], each warp's log-Jacobian less its penalty
    scatter: Rows  # [g, w], the sum of the squares of repeats about their means
    results: Vector  # [g], the number of results with the repeats, less any for a restriction
    repeats: Vector  # [g], how many more results there are than samples
    has_variance: Integers  # [1], 1 if ln σ² is among the parameters, and otherwise 0
    restricted: Integers  # [1], 1 if the mean is integrated out, and otherwise 0
    centre: Rows  # [g·v, p]
    precision: Rows  # [g·v, p]


class _Kernel(NamedTuple):
    """One entry's kernel at its samples. N is n, rounded up to a multiple of eight."""

    kind: int
    fitted: int  # how many of the first parameters it has a gradient in
    scales: Rows
    features: Rows  # [n, 2d], as `by_parameters` takes them
    points: Rows  # [2d, 8], room for those of one panel
    decays: Rows  # [N, N]


class _Regression(NamedTuple):
    """The fit of the trend to the likeliest warp's outputs."""

    warp: int
    gram: float  # FᵀR⁻¹F
    misfit: float  # with the `scatter`
    scatter: float  # over the nugget


# The rows of `solved`. The last is R⁻¹F/√(FᵀR⁻¹F) in a restricted likelihood, and otherwise zero.
_WHITE_TERM, _WHITE_RESIDUAL, _WEIGHTS, _TREND_WEIGHTS = range(4)


@loop
def loss(
    entry: int,
    problems: Problems,
    parameters: Rows,
    variants: Integers,
    values: Vector,
    warps: Integers,
    gradients: Rows,
    curvatures: Stack,
) -> None:
    """Write the loss at an entry's `parameters` [e, p], for its flat (g, v) index in `variants`.

    It is infinite where the matrix does not factorise. The likeliest of the `warps` is written too,
    and so are the `gradients` [e, p] and `curvatures` [e, p, p], unless they have no entries.
    Those two must come as zeros.
    """
    variant = variants[entry]
    data = variant * len(problems.x) // len(problems.centre)
    theta = parameters[entry]
    nugget = math.exp(theta[-1])
    x = problems.x[data][: problems.counts[data]]
    count, dim = x.shape
    size = padded(count)

    scales = empty(SCALES, dim)
    has_variance = problems.has_variance[0]
    kind = read_kernel(problems.kinds, theta, theta[-2 - has_variance], x[0], scales)
    # An odd number of panels in a row keeps the rows from falling into the same lines of the cache.
    upper = empty(size, size | WIDTH)
    decays = empty(size, size | WIDTH)
    solved = zeros(4, size)
    fitted = 3 * dim if kind == ANOVA else dim
    kernel = _Kernel(kind, fitted, scales, empty(count, 2 * dim), empty(2 * dim, WIDTH), decays)
    _correlation_matrix(problems, data, nugget, kernel, upper)

    value = math.inf
    warps[entry] = 0
    if factorise(upper):
        fit = _regress(problems, data, nugget, upper, solved)
        results = problems.results[data]
        variance = fit.misfit / results + LEAST_PROCESS_VARIANCE
        scaled_misfit = results
        if has_variance:
            variance = math.exp(theta[-2])
            scaled_misfit = fit.misfit / variance
        value = 0.5 * (results * (math.log(variance) + _LOG_2_PI) + scaled_misfit)
        value += 0.5 * problems.repeats[data] * theta[-1] - problems.bonus[data, fit.warp]
        value += 0.5 * problems.restricted[0] * math.log(fit.gram)
        for i in range(count):
            value += math.log(upper[i, i])
        warps[entry] = fit.warp

        if len(gradients):
            gradient = gradients[entry]
            _solve_for_weights(upper, solved, problems.restricted[0] / math.sqrt(fit.gram))
            _mirror(decays, count)
            complete_features(kind, scales, theta, x, kernel.features)
            noise = problems.noise[data][:count]
            by_nugget = _gradient(noise, kernel, upper, solved, variance, gradient)
            of_repeats = 0.5 * (problems.repeats[data] - fit.scatter / variance)
            gradient[-1] = nugget * by_nugget + of_repeats
            if has_variance:
                gradient[-2] = 0.5 * (results - scaled_misfit)
        if len(curvatures):
            pushed = zeros(count, padded(fitted + 3))
            _push(problems, data, nugget, kernel, solved, pushed)
            profiled = 0.0 if has_variance else 1 / (results * variance)
            _information(upper, solved, pushed, fitted, fit, profiled, variance, curvatures[entry])
            release(pushed)

    for k in range(len(theta)):
        offset = theta[k] - problems.centre[variant, k]
        precision = problems.precision[variant, k]
        value += 0.5 * precision * offset * offset
        if len(gradients):
            gradients[entry, k] += precision * offset
        if len(curvatures):
            curvatures[entry, k, k] += precision
    values[entry] = value
    release(scales, upper, decays, solved, kernel.features, kernel.points)


@routine
def _correlation_matrix(
    problems: Problems, data: int, nugget: float, kernel: _Kernel, upper: Rows
) -> None:
    """Fill in the `kernel`, and write the `upper` triangle of R.

    A masked sample has a row of the identity, and so do those that pad the matrix.
    """
    count = problems.counts[data]
    dim = problems.x.shape[2]
    z = kernel.features[:, :dim]
    in_lengthscales(kernel.kind, kernel.scales, problems.x[data][:count], z)
    used = problems.used[data]
    for column in range(0, count, WIDTH):
        stop = column + WIDTH
        values = panel_of(upper, column)
        decays = panel_of(kernel.decays, column)
        points = transpose(z, column, kernel.points)
        correlate(kernel.kind, kernel.scales, z[:stop], points, values, decays)
        columns_used = take(used, column)
        for i in range(stop):
            values[i] = values[i] * columns_used * used[i] if i < count else spread(0.0)
        for i in range(column, stop):
            is_used = i < count and used[i] > 0
            upper[i, i] += nugget * problems.noise[data, i] if is_used else 1.0


@routine
def _regress(
    problems: Problems, data: int, nugget: float, upper: Rows, solved: Rows
) -> _Regression:
    """Regress every allowed warp's outputs, and leave the likeliest's residual in `solved`."""
    y = problems.y[data]
    bonus = problems.bonus[data]
    warp_count = len(y)
    count = problems.counts[data]
    white = zeros(count, padded(1 + warp_count))
    fits = empty(3, white.shape[1])  # each column's warp, coefficient and misfit
    for i in range(count):
        white[i, 0] = problems.term[data, i]
    width = 1
    for warp in range(warp_count):
        if warp == 0 or bonus[warp] > -math.inf:
            fits[0, width] = warp
            for i in range(count):
                white[i, width] = y[warp, i]
            width += 1

    gram = 1.0  # which stays for a term that is zero
    for column in range(0, width, WIDTH):
        panel = panel_of(white, column)
        substitute(upper.T, panel, 0, count)
        projections = row_times(white.T, 0, panel, 0, count)
        if column == 0 and projections[0] != 0:
            gram = projections[0]
        coefficients = projections / gram
        misfits = spread(0.0)
        for i in range(count):
            residuals = panel[i] - white[i, 0] * coefficients
            misfits += residuals * residuals
        panel_of(fits, column)[1] = coefficients
        panel_of(fits, column)[2] = misfits

    best = 1
    best_merit = -math.inf
    for column in range(1, width):
        warp = int(fits[0, column])
        fits[2, column] += problems.scatter[data, warp] / nugget
        log_misfit = math.log(max(fits[2, column], LEAST_PROCESS_VARIANCE))
        merit = bonus[warp] - 0.5 * problems.results[data] * log_misfit
        if merit > best_merit:
            best = column
            best_merit = merit
    for i in range(count):
        solved[_WHITE_TERM, i] = white[i, 0]
        solved[_WHITE_RESIDUAL, i] = white[i, best] - fits[1, best] * white[i, 0]
    warp = int(fits[0, best])
    fit = _Regression(warp, gram, fits[2, best], problems.scatter[data, warp] / nugget)
    release(white, fits)
    return fit


@routine
def _solve_for_weights(upper: Rows, solved: Rows, trend_scale: float) -> None:
    """Write R⁻¹(y − Fβ), and R⁻¹F times the `trend_scale`, into `solved`."""
    size = len(upper)
    column = empty(size, WIDTH)
    for i in range(size):
        panel_of(column, 0)[i] = solved[_WHITE_RESIDUAL, i]
        column[i, 1] = solved[_WHITE_TERM, i] * trend_scale
    _back_substitute(upper, column, size)
    for i in range(size):
        solved[_WEIGHTS, i] = column[i, 0]
        solved[_TREND_WEIGHTS, i] = column[i, 1]
    release(column)


@routine
def _back_substitute(upper: Rows, columns: Rows, rows: int) -> None:
    """Overwrite the last so many `rows` of `columns` [N, 8] with those of `upper`⁻¹ times them."""
    reversed_upper = upper[::-1, len(upper) - 1 :: -1]
    substitute(reversed_upper, panel_of(columns[::-1], 0), 0, rows)


@routine
def _mirror(matrix: Rows, size: int) -> None:
    """Copy the upper triangle into the lower one."""
    for i in range(size):
        for j in range(i & -WIDTH):
            matrix[i, j] = matrix[j, i]


@routine
def _gradient(
    noise: Vector, kernel: _Kernel, upper: Rows, solved: Rows, variance: float, gradient: Vector
) -> float:
    """Write the loss's `gradient` in the kernel's parameters, and return that in the nugget.

    Its gradient in R is (R⁻¹ − wwᵀ/σ² − vvᵀ)/2, with the trend's weights v. That is symmetric, so
    each panel is worked out only from the diagonal down, and the rows below its block count twice.
    """
    count = len(noise)
    size = len(upper)
    dim = kernel.scales.shape[1]
    weights = solved[_WEIGHTS]
    trend_weights = solved[_TREND_WEIGHTS]
    work = empty(size, WIDTH)
    by_panel = empty(3 * dim, WIDTH)
    sums = zeros(3 * dim, WIDTH)
    fitted = kernel.fitted
    by_nugget = 0.0
    for column in range(0, count, WIDTH):
        inverse = panel_of(work, 0)
        for i in range(column, size):
            inverse[i] = 0.0
        for lane in range(WIDTH):
            work[column + lane, lane] = 1.0
        from_diagonal = panel_of(work[column:], 0)
        substitute(upper[column:, column:].T, from_diagonal, 0, size - column)
        _back_substitute(upper, work, size - column)

        scaled_weights = panel_along(weights, column)[0] / variance
        of_trend = panel_along(trend_weights, column)[0]
        decays = panel_of(kernel.decays, column)
        for i in range(column, count):
            inverse[i] -= weights[i] * scaled_weights + trend_weights[i] * of_trend
            if i < column + WIDTH:
                inverse[i] *= 0.5
                by_nugget += work[i, i - column] * noise[i]
                work[i, i - column] = 0.0  # no parameter of the kernel moves the diagonal
            inverse[i] *= decays[i]
        points = transpose(kernel.features, column, kernel.points)
        below = kernel.features[column:]
        of_panel = panel_of(by_panel, 0)
        by_parameters(kernel.kind, kernel.scales, below, points, from_diagonal, of_panel)
        for k in range(fitted):
            panel_of(sums, 0)[k] += of_panel[k]
    for k in range(fitted):
        gradient[k] = total(panel_of(sums, 0)[k])
    release(work, by_panel, sums)
    return by_nugget


@routine
def _push(
    problems: Problems, data: int, nugget: float, kernel: _Kernel, solved: Rows, pushed: Rows
) -> None:
    """Write a column ∂R·w [n] for each of the kernel's fitted parameters, and for the nugget."""
    count = len(kernel.features)
    dim = kernel.scales.shape[1]
    fitted = kernel.fitted
    work = empty(count, WIDTH)
    by_panel = empty(3 * dim, WIDTH)
    for column in range(0, count, WIDTH):
        weights = panel_of(work, 0)
        for i in range(count):
            weights[i] = panel_of(kernel.decays, column)[i] * solved[_WEIGHTS, i]
        points = transpose(kernel.features, column, kernel.points)
        of_panel = panel_of(by_panel, 0)
        by_parameters(kernel.kind, kernel.scales, kernel.features, points, weights, of_panel)
        for i in range(column, min(count, column + WIDTH)):
            for k in range(fitted):
                pushed[i, k] = by_panel[k, i - column] * problems.used[data, i]
            pushed[i, fitted] = nugget * problems.noise[data, i] * solved[_WEIGHTS, i]
    release(work, by_panel)


@routine
def _information(
    upper: Rows,
    solved: Rows,
    pushed: Rows,
    fitted: int,
    fit: _Regression,
    profiled: float,
    variance: float,
    curvature: Matrix,
) -> None:
    """Write the average information, from the `pushed` columns, which have room for two more.

    `profiled` is 1/nσ² where σ² is concentrated out, and 0 where it is a parameter.
    """
    count, width = pushed.shape
    term = fitted + 1
    residual = fitted + 2
    for column in range(0, term, WIDTH):
        substitute(upper.T, panel_of(pushed, column), 0, count)
    for i in range(count):
        pushed[i, term] = solved[_WHITE_TERM, i]
        pushed[i, residual] = solved[_WHITE_RESIDUAL, i]
    products = empty(width, width)
    for column in range(0, term, WIDTH):
        multiply(pushed.T, panel_of(pushed, column), panel_of(products, column))
    products[fitted, fitted] += fit.scatter
    products[residual, fitted] += fit.scatter

    for i in range(term):
        for j in range(term):
            projected = products[term, i] * products[term, j] / fit.gram
            projected += products[residual, i] * products[residual, j] * profiled
            place_i = i if i < fitted else -1
            place_j = j if j < fitted else -1
            curvature[place_i, place_j] = (products[i, j] - projected) / (2 * variance)
    if profiled == 0:
        products[residual, fitted] -= fit.scatter
        curvature[-2, -2] = (fit.misfit - fit.scatter) / (2 * variance)
        for i in range(term):
            place_i = i if i < fitted else -1
            curvature[place_i, -2] = curvature[-2, place_i] = products[residual, i] / (2 * variance)
    release(products)
