"""The random numbers of `streams`, each a SplitMix64 hash of a key and a position."""

from gpsample_kernels.native.arrays import Integers, Vector
from gpsample_kernels.native.functions import loop, routine

# SplitMix64's constants, as signed 64-bit integers.
INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9 - 2**64
_SECOND_MULTIPLIER = 0x94D049BB133111EB - 2**64
MANTISSA = 2**52 - 1  # the bits that become a float64


@routine
def mix(z: int) -> int:
    """Return SplitMix64's hash of a signed 64-bit integer, or of each one in an array or a tensor.

    The masks turn arithmetic shifts into logical ones. Python's own integers do not wrap round, so
    of theirs only the last 64 bits count.
    """
    z = (z ^ (z >> 30 & (2**34 - 1))) * _FIRST_MULTIPLIER
    z = (z ^ (z >> 27 & (2**37 - 1))) * _SECOND_MULTIPLIER
    return z ^ (z >> 31 & (2**33 - 1))


@loop
def uniform(entry: int, keys: Integers, count: int, out: Vector) -> None:
    """Write `count` numbers on the open interval (0, 1), for one of the `keys`."""
    key = keys[entry]
    numbers = out[entry * count :]
    for position in range(count):
        bits = mix(key + (position + 1) * INCREMENT) & MANTISSA
        numbers[position] = (bits + 0.5) * 2.0**-52
