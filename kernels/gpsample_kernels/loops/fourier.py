"""Sums of random Fourier features, and their gradients in the points.

The letters are b entries, f features, s sums, m points and d inputs. Angles are in half turns.
"""

import math
from typing import NamedTuple

from gpsample_kernels.loops.elementary import cos_pi, put, take
from gpsample_kernels.loops.matrices import multiply, transpose
from gpsample_kernels.native.arrays import Rows, Stack
from gpsample_kernels.native.functions import loop
from gpsample_kernels.native.lanes import WIDTH, empty, panel_of, release


class Features(NamedTuple):
    """Sums of amplitude·cos π(frequency·x + phase)."""

    frequencies: Stack  # [b, f, d]
    phases: Rows  # [b, f]
    amplitudes: Stack  # [b, s, f]


@loop
def sums(item: int, features: Features, x: Stack, out: Stack, by_x: Stack) -> None:
    """Write the sums `out` [b, s, m] for one block of eight of the points `x` [b, m, d].

    If `by_x` [b, m, d] has any entries, this is the backward pass instead: `out` holds the gradient
    in those sums, and the gradient in `x` is written.
    """
    _, total, dim = x.shape
    entry, block = divmod(item, (total + WIDTH - 1) // WIDTH)
    first = block * WIDTH
    count = min(WIDTH, total - first)
    frequencies = features.frequencies[entry]
    amplitudes = features.amplitudes[entry]
    points = empty(dim, WIDTH)
    angles = empty(len(frequencies), WIDTH)
    results = empty(len(amplitudes), WIDTH)

    waves = panel_of(angles, 0)
    multiply(frequencies, transpose(x[entry], first, points), waves)
    quarter_turn = 0.5 if len(by_x) else 0.0  # which takes a cosine to its derivative
    for j in range(len(frequencies)):
        waves[j] = cos_pi(waves[j] + (features.phases[entry, j] + quarter_turn))

    by_sum = panel_of(results, 0)
    if len(by_x):
        for draw in range(len(amplitudes)):
            by_sum[draw] = take(out[entry, draw], first)
        by_wave = empty(len(frequencies), WIDTH)
        multiply(amplitudes.T, by_sum, panel_of(by_wave, 0))
        for j in range(len(frequencies)):
            waves[j] *= panel_of(by_wave, 0)[j]
        multiply(frequencies.T, waves, panel_of(points, 0))
        for i in range(count):
            for k in range(dim):
                by_x[entry, first + i, k] = math.pi * points[k, i]
        release(by_wave)
    else:
        multiply(amplitudes, waves, by_sum)
        for draw in range(len(amplitudes)):
            put(out[entry, draw], first, by_sum[draw])
    release(points, angles, results)
