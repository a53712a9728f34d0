"""The logarithm of a normal variable's expected excess, which is the costly part of log EI."""

import math

from gpsample_kernels.loops.elementary import erfcx, exp, log, put, take
from gpsample_kernels.native.arrays import Vector
from gpsample_kernels.native.functions import elementwise, loop
from gpsample_kernels.native.lanes import WIDTH, Lanes

SPAN = 512 * WIDTH  # numbers in an item
WORK = 60  # multiplications for each
CANCELS = 1e3  # stds, beyond which 1 − |z|·Φ(−|z|)/φ(z) has lost its digits
_FARTHEST = 1e100  # which can still be squared


@loop
def log_excess(item: int, z: Vector, values: Vector, slopes: Vector) -> None:
    """Write log E[max(0, z + N)] for a span of `z`, and its `slopes` unless those are empty."""
    for first in range(item * SPAN, min(len(z), (item + 1) * SPAN), WIDTH):
        value, slope = _log_excess(take(z, first))
        put(values, first, value)
        if len(slopes):
            put(slopes, first, slope)


@elementwise
def _log_excess(z: Lanes) -> tuple[Lanes, Lanes]:
    """log h(z) and its slope, from h(z) = max(z, 0) + φ(z)·(1 − |z|·Φ(−|z|)/φ(z))."""
    size = z.abs().at_most(_FARTHEST)
    ratio = math.sqrt(math.pi / 2) * erfcx(size * math.sqrt(0.5))
    # The bracket cancels far out, where its series takes over.
    bracket = (size < CANCELS).select(1 - size * ratio, 1 / (size * size + 3))
    log_density = -0.5 * z * z - 0.5 * math.log(2 * math.pi)
    density = exp(log_density.at_least(-500))

    is_positive = z > 0
    factor = is_positive.select(z + density * bracket, bracket)
    value = log(factor) + is_positive.select(0, log_density)
    slope = is_positive.select(1 - density * ratio, ratio) / factor
    return (z > 1e300).select(z, value), slope
