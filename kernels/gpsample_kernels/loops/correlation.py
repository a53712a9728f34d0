"""The built-in kernels between n samples and eight points, with their derivatives.

A kernel's `kind` is its place in `KINDS`, or `ANOVA`. Its parameters `theta` are ln ℓ for each of
the d inputs. Those of the ANOVA kernel go on with d each of the bend, logit γ, the centre and the
span; `plain.anova` and `radial_kernels` have the formulas. A `z` is a point in lengthscales.
"""

import math
from collections.abc import Callable

from gpsample_kernels.arithmetic import Arithmetic
from gpsample_kernels.loops.elementary import exp, spread, sqrt
from gpsample_kernels.loops.matrices import BLOCK, multiply
from gpsample_kernels.native.arrays import Integers, Matrix, Rows, Vector
from gpsample_kernels.native.functions import elementwise, routine
from gpsample_kernels.native.lanes import Lanes, Panel
from gpsample_kernels.radial_kernels import KINDS, LARGEST_EXPONENT, LEAST_SQUARED, RadialKernel

ANOVA = -1
LEAST_BEND = 1e-5  # a warp is divided by its bend, and one as slight as this is straight
LARGEST_WARP_EXPONENT = 50  # keeps a warp finite far outside the samples

# The rows of a kernel's `scales` [4, d]. A radial kernel has z = (x − centre)·unit, and the ANOVA
# kernel z = expm1((x − centre)·rate)·unit.
CENTRE, UNIT, RATE, GAMMA = range(4)
SCALES = 4

ON_LANES = Arithmetic(exp=exp, sqrt=Lanes.sqrt)


@routine
def read_kernel(
    kinds: Integers, theta: Vector, variant: float, origin: Vector, scales: Rows
) -> int:
    """Fill in the `scales` of `theta`, and return its kind.

    Args:
        kinds: That of each variant of the kernel. If there is only one, `variant` is ignored.
        origin: A point [d] among the samples, near which rounding errors are least.
    """
    kind = kinds[int(variant) if len(kinds) > 1 else 0]
    dim = len(origin)
    for k in range(dim):
        scales[CENTRE, k] = origin[k]
        scales[UNIT, k] = math.exp(-theta[k])
        if kind == ANOVA:
            bend = theta[dim + k] if abs(theta[dim + k]) > LEAST_BEND else LEAST_BEND
            scales[GAMMA, k] = 1 / (1 + math.exp(-theta[2 * dim + k]))
            scales[CENTRE, k] = theta[3 * dim + k]
            scales[RATE, k] = bend / theta[4 * dim + k]
            scales[UNIT, k] /= scales[RATE, k]
    return kind


@routine
def in_lengthscales(kind: int, scales: Rows, x: Rows, z: Matrix) -> None:
    """Write the points `x` [m, d] into the first rows and columns of `z`."""
    count, dim = x.shape
    for i in range(count):
        if kind != ANOVA:
            for k in range(dim):
                z[i, k] = (x[i, k] - scales[CENTRE, k]) * scales[UNIT, k]
            continue
        for k in range(dim):
            exponent = (x[i, k] - scales[CENTRE, k]) * scales[RATE, k]
            if exponent > LARGEST_WARP_EXPONENT:
                exponent = LARGEST_WARP_EXPONENT
            z[i, k] = math.expm1(exponent) * scales[UNIT, k]


@routine
def squared_distances(samples: Matrix, points: Panel, squared: Panel) -> None:
    """Write those [n] from the `samples` [n, d] to the `points` [d]. Close pairs keep digits."""
    count, dim = samples.shape
    last = count - 1
    for i in range(0, count, BLOCK):
        j = min(i + 1, last)
        k = min(i + 2, last)
        m = min(i + 3, last)
        to_i = to_j = to_k = to_m = spread(0.0)
        for axis in range(dim):
            point = points[axis]
            to_i += _square(samples[i, axis] - point)
            to_j += _square(samples[j, axis] - point)
            to_k += _square(samples[k, axis] - point)
            to_m += _square(samples[m, axis] - point)
        squared[i] = to_i
        squared[j] = to_j
        squared[k] = to_k
        squared[m] = to_m


@routine
def correlate(
    kind: int, scales: Rows, z: Matrix, points: Panel, values: Panel, decays: Panel
) -> None:
    """Write the correlations [n] of the samples `z` with the `points` [d], and their decays [n].

    A decay is the factor that all the derivatives of a correlation share. That of the ANOVA kernel
    is the correlation itself.
    """
    count, dim = z.shape
    if kind != ANOVA:
        squared_distances(z, points, values)
        for j in range(count):
            values[j], decays[j] = _radial(kind, values[j])
        return
    for j in range(count):
        product = spread(1.0)
        for k in range(dim):
            gamma = scales[GAMMA, k]
            product *= 1 - gamma + gamma / sqrt(1 + _square(z[j, k] - points[k]))
        values[j] = product
        decays[j] = product


@routine
def by_points(
    kind: int, scales: Rows, z: Matrix, points: Panel, weights: Panel, gradient: Panel
) -> None:
    """Write the `gradient` [d] in each point's x of a weighted sum of its correlations.

    The `weights` [n] must have been multiplied by the decays.
    """
    count, dim = z.shape
    if kind != ANOVA:
        multiply(z.T, weights, gradient)
        total_weight = _sum_of(weights, count)
        for k in range(dim):
            gradient[k] = (gradient[k] - total_weight * points[k]) * scales[UNIT, k]
        return
    for k in range(dim):
        by_z = spread(0.0)
        for j in range(count):
            by_z += weights[j] * _anova_slopes(z[j, k] - points[k], scales[GAMMA, k])[0]
        gradient[k] = by_z * _warp_slope(points[k], scales[UNIT, k], scales[RATE, k])


@routine
def complete_features(kind: int, scales: Rows, theta: Vector, x: Rows, features: Rows) -> None:
    """Complete the `features` [n, 2d] of the samples `x`, whose first d columns are z.

    The others are z² for a radial kernel, or the slope of z in the bend for the ANOVA one.
    """
    count, dim = x.shape
    for i in range(count):
        z = features[i]
        companions = z[dim:]
        if kind != ANOVA:
            for k in range(dim):
                companions[k] = z[k] * z[k]
            continue
        for k in range(dim):
            step = x[i, k] - scales[CENTRE, k]
            slope = step * (z[k] + scales[UNIT, k]) - z[k] / scales[RATE, k]
            companions[k] = slope / theta[4 * dim + k]


@routine
def by_parameters(
    kind: int, scales: Rows, features: Matrix, points: Panel, weights: Panel, gradient: Panel
) -> None:
    """Write the `gradient` in `theta` of a weighted sum of each point's correlations.

    It has d rows, or 3d for the ANOVA kernel, and needs room for 2d.

    Args:
        features: Those [n, 2d] of the samples. The `points` [2d] come as their features too.
        weights: [n], which must have been multiplied by the decays.
    """
    count = len(features)
    dim = scales.shape[1]
    if kind != ANOVA:  # Σ weight·(z − a)², multiplied out so that it is one matrix product
        multiply(features.T, weights, gradient)
        total_weight = _sum_of(weights, count)
        for k in range(dim):
            moments = gradient[dim + k] - 2 * points[k] * gradient[k]
            gradient[k] = moments + total_weight * points[dim + k]
        return
    for k in range(dim):
        by_length = by_bend = by_gamma = spread(0.0)
        for j in range(count):
            step = features[j, k] - points[k]
            by_z, by_logit = _anova_slopes(step, scales[GAMMA, k])
            by_z *= weights[j]
            by_length += by_z * step
            by_bend += by_z * (points[dim + k] - features[j, dim + k])
            by_gamma += weights[j] * by_logit
        gradient[k] = by_length
        gradient[dim + k] = by_bend
        gradient[2 * dim + k] = by_gamma


@routine
def _sum_of(panel: Panel, rows: int) -> Lanes:
    result = spread(0.0)
    for row in range(rows):
        result += panel[row]
    return result


@elementwise
def _square(x: Lanes) -> Lanes:
    return x * x


@elementwise
def _radial(kind: int, squared: Lanes) -> tuple[Lanes, Lanes]:
    """The correlation and its decay, by that kind's one formula."""

    def formula_of(kernel: RadialKernel) -> Callable[[Lanes], tuple[Lanes, ...]]:
        cutoff = kernel.cutoff(LARGEST_EXPONENT)
        return lambda r2: kernel.formula(r2.at_least(LEAST_SQUARED).at_most(cutoff), ON_LANES, 1)

    value, decay = squared.by_case(kind, [formula_of(kernel) for kernel in KINDS])
    return value, decay


@elementwise
def _anova_slopes(step: Lanes, gamma: Lanes) -> tuple[Lanes, Lanes]:
    """The slopes of ln(1 − γ + γ/√(1 + h²)) in −h and in logit γ, with a single division."""
    square = 1 + step * step
    root = square.sqrt()
    shared = gamma / (square * ((1 - gamma) * root + gamma))
    return shared * step, shared * (1 - gamma) * square * (1 - root)


@elementwise
def _warp_slope(z: Lanes, unit: Lanes, rate: Lanes) -> Lanes:
    """The slope in x of an ANOVA kernel's z, which is 0 where the warp has stopped growing."""
    growth = z / unit + 1
    is_growing = growth < 0.999 * math.exp(LARGEST_WARP_EXPONENT)
    return is_growing.select(growth * unit * rate, 0)
