"""The nearest of n samples to each of m points, in d inputs."""

import math

from gpsample_kernels.loops.correlation import squared_distances
from gpsample_kernels.loops.elementary import spread, where_less
from gpsample_kernels.loops.matrices import transpose
from gpsample_kernels.native.arrays import IntegerRows, Rows, Stack
from gpsample_kernels.native.functions import loop
from gpsample_kernels.native.lanes import WIDTH, empty, panel_of, release


@loop
def nearest(item: int, x: Stack, samples: Stack, distances: Rows, rows: IntegerRows) -> None:
    """Write the `distances` and `rows` [e, m] for one block of eight of the points `x` [e, m, d].

    Of equally near `samples` [e, n, d] it takes the first.
    """
    _, total, dim = x.shape
    entry, block = divmod(item, (total + WIDTH - 1) // WIDTH)
    first = block * WIDTH
    count = min(WIDTH, total - first)
    points = empty(dim, WIDTH)
    table = empty(samples.shape[1], WIDTH)

    squared = panel_of(table, 0)
    squared_distances(samples[entry], transpose(x[entry], first, points), squared)
    least = squared[0]
    row = spread(0.0)
    for j in range(1, len(table)):
        row = where_less(squared[j], least, j, row)
        least = where_less(squared[j], least, squared[j], least)
    for i in range(count):
        distances[entry, first + i] = math.sqrt(least[i])
        rows[entry, first + i] = int(row[i])
    release(points, table)
