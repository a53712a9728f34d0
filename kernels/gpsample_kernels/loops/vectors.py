"""What the scalar loops share."""

from gpsample_kernels.native.arrays import Vector
from gpsample_kernels.native.functions import reduction, routine


@reduction
def dot(a: Vector, b: Vector) -> float:
    """Return the inner product."""
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@routine
def add_multiple(vector: Vector, factor: float, other: Vector) -> None:
    """Add `factor` times the `other` to the `vector`."""
    for k in range(len(vector)):
        vector[k] += factor * other[k]


@routine
def clamp(x: float, low: float, high: float) -> float:
    """Return the number within the bounds that is nearest to `x`."""
    x = low if x < low else x
    return high if x > high else x


@routine
def is_free(x: float, gradient: float, low: float, high: float) -> bool:
    """Return whether a step down the `gradient` would move a variable, within its bounds."""
    return clamp(x - gradient, low, high) != x
