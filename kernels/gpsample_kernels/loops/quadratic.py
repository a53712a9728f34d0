"""A Gaussian process that is a quadratic, with an error that grows with the distance from a centre.

It lives in coordinates u = (x − centre)·metric. The letters are e batch entries, of which b differ
in their samples, and n samples, m points and d inputs.
"""

from typing import Any, NamedTuple

from gpsample_kernels.loops.correlation import ON_LANES
from gpsample_kernels.loops.elementary import at_least, put, spread, sqrt
from gpsample_kernels.loops.matrices import multiply, row_times, substitute, transpose
from gpsample_kernels.loops.vectors import dot
from gpsample_kernels.native.arrays import Rows, Stack, Vector
from gpsample_kernels.native.functions import elementwise, loop
from gpsample_kernels.native.lanes import WIDTH, Lanes, Spread, empty, panel_of, release
from gpsample_kernels.radial_kernels import LARGEST_EXPONENT, matern52

# Prior stds at |u| = 1. Results change little if any of them is halved or doubled.
SLOPE_STD = 6.0
BOWL_STD = 3.0  # of a curvature that is the same in every direction
SHAPE_STD = 50.0  # of any other curvature, times d²
_ERROR_STD = 0.06  # of what no quadratic explains

ERROR_LENGTHSCALE = 2.0  # of its Matérn 5/2 kernel
SEPARATIONS = 1e-30, matern52.cutoff(LARGEST_EXPONENT)  # the range of r² in that kernel
LEAST_VARIANCE = 1e-20


def covariance(product: Any, u_squared: Any, v_squared: Any, correlation: Any, shape: Any) -> Any:
    """Return the prior covariance of u and v, for tensors or for `Lanes`.

    Args:
        product: u·v.
        correlation: That of the error.
        shape: The prior variance of a curvature, which is (`SHAPE_STD`/d²)².
    """
    polynomial = (shape * product + SLOPE_STD**2) * product + BOWL_STD**2 * u_squared * v_squared
    growth = _ERROR_STD**2 * (u_squared + 1 / 3) * (v_squared + 1 / 3)
    return polynomial + growth * correlation + 1


class Quadratics(NamedTuple):
    """e fitted models."""

    shape: float  # as for `covariance`
    centre: Rows  # [b, d]
    metric: Stack  # [b, d, d]
    u: Stack  # [b, n, d]
    used: Rows  # [e, n], 0 for a sample that is left out and otherwise 1
    upper: Stack  # Lᵀ [e, n, n]
    whitened: Rows  # L⁻¹(y − level) [e, n]
    level: Vector
    sigma: Vector


@loop
def moments(entry: int, model: Quadratics, x: Stack, means: Rows, stds: Rows) -> None:
    """Write an entry's `means` and `stds` [e, m], at the points `x` [b, m, d]."""
    seed = entry % len(x)
    samples = model.u[seed]
    count, dim = samples.shape
    steps = empty(dim, WIDTH)
    coordinates = empty(dim, WIDTH)
    cross = empty(count, WIDTH)
    u = panel_of(coordinates, 0)
    explained = panel_of(cross, 0)
    for first in range(0, x.shape[1], WIDTH):
        step = transpose(x[seed], first, steps)
        for k in range(dim):
            step[k] -= model.centre[seed, k]
        multiply(model.metric[seed].T, step, u)
        squared = spread(0.0)
        for k in range(dim):
            squared += u[k] * u[k]

        multiply(samples, u, explained)
        for j in range(count):
            of_sample = dot(samples[j], samples[j])
            explained[j] = _between(explained[j], of_sample, squared, model.shape)
            explained[j] *= model.used[entry, j]
        substitute(model.upper[entry].T, explained, 0, count)
        variance = _at_itself(squared, model.shape)
        for j in range(count):
            variance -= explained[j] * explained[j]
        mean = model.level[entry] + row_times(model.whitened, entry, explained, 0, count)
        put(means[entry], first, mean)
        put(stds[entry], first, sqrt(at_least(variance, LEAST_VARIANCE)) * model.sigma[entry])
    release(steps, coordinates, cross)


@elementwise
def _between(product: Lanes, u_squared: Spread, v_squared: Lanes, shape: Spread) -> Lanes:
    separation = (u_squared + v_squared - 2 * product) * ERROR_LENGTHSCALE**-2
    least, most = SEPARATIONS
    (correlation,) = matern52.formula(separation.at_least(least).at_most(most), ON_LANES, order=0)
    return covariance(product, u_squared, v_squared, correlation, shape)


@elementwise
def _at_itself(squared: Lanes, shape: Spread) -> Lanes:
    return covariance(squared, squared, squared, 1, shape)
