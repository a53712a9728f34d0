"""Logarithms of a normal variable's expected excess and of its chance, for the criteria."""

import math

from gpsample_kernels.loops.elementary import erfcx, exp, log, put, take
from gpsample_kernels.native.arrays import Vector
from gpsample_kernels.native.functions import elementwise, loop
from gpsample_kernels.native.lanes import WIDTH, Lanes

SPAN = 512 * WIDTH  # numbers in an item
WORK = 60  # multiplications for each
CANCELS = 1e3  # stds, beyond which 1 − |z|·Φ(−|z|)/φ(z) has lost its digits
_FARTHEST = 1e150  # which can still be squared
_LEAST_EXPONENT = -690


@loop
def log_tail(item: int, is_excess: bool, z: Vector, values: Vector, slopes: Vector) -> None:
    """Write log Φ(z) for a span of `z`; or log E[max(0, z + N)], and `slopes` if there is room."""
    for first in range(item * SPAN, min(len(z), (item + 1) * SPAN), WIDTH):
        numbers = take(z, first)
        if not is_excess:
            put(values, first, _log_cdf(numbers))
            continue
        value, slope = _log_excess(numbers)
        put(values, first, value)
        if len(slopes):
            put(slopes, first, slope)


@elementwise
def _log_excess(z: Lanes) -> tuple[Lanes, Lanes]:
    """log h(z) and its slope, from h(z) = max(z, 0) + φ(z)·(1 − |z|·Φ(−|z|)/φ(z))."""
    size, ratio, log_density, density = _tail(z)
    # The bracket cancels far out, where its series takes over.
    bracket = (size < CANCELS).select(1 - size * ratio, 1 / (size * size + 3))
    is_positive = z > 0
    factor = is_positive.select(z + density * bracket, bracket)
    value = log(factor) + is_positive.select(0, log_density)
    slope = is_positive.select(1 - density * ratio, ratio) / factor
    return (z > 1e300).select(z, value), slope


@elementwise
def _log_cdf(z: Lanes) -> Lanes:
    """log Φ(z)."""
    _, ratio, log_density, density = _tail(z)
    beyond = density * ratio  # Φ(−|z|)
    is_positive = z > 0
    factor = is_positive.select(1 - beyond, ratio)
    # What the rounding of 1 − beyond has lost is added back, which makes this log1p(−beyond).
    rest = is_positive.select(((1 - factor) - beyond) / factor, log_density)
    return log(factor) + rest


def _tail(z: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """|z|, Mills' ratio Φ(−|z|)/φ(z), log φ(z), and φ(z), which is 0 where it would underflow."""
    size = z.abs().at_most(_FARTHEST)
    ratio = math.sqrt(math.pi / 2) * erfcx(size * math.sqrt(0.5))
    log_density = -0.5 * z * z - 0.5 * math.log(2 * math.pi)
    underflows = log_density < _LEAST_EXPONENT
    density = underflows.select(0, exp(log_density.at_least(_LEAST_EXPONENT)))
    return size, ratio, log_density, density
