"""Products, triangular solves and Cholesky factors of matrices that fit in a processor's cache.

All take a panel of eight columns at a time, and keep four rows of it in registers. On such small
matrices that is several times as fast as a call to BLAS.
"""

import math

from gpsample_kernels.loops.elementary import put, spread, take
from gpsample_kernels.native.arrays import Matrix, Rows, Stack
from gpsample_kernels.native.functions import loop, routine
from gpsample_kernels.native.lanes import WIDTH, Lanes, Panel, empty, panel_of, release

BLOCK = 4  # rows
SPAN = 32 * WIDTH  # columns or points, in one item of a loop


@loop
def solve(
    item: int, triangles: Stack, upper: bool, by_columns: bool, sides: Stack, out: Stack
) -> None:
    """Write T⁻¹B `out` [e, n, m], for up to `SPAN` columns of one entry's right-hand sides B.

    Args:
        triangles: Tᵀ [e, n, n], as LAPACK keeps T. It may be `upper` or lower.
        sides: B [e, n, m], or if that comes `by_columns`, Bᵀ [e, m, n].
    """
    _, size, total = out.shape
    entry, span = divmod(item, (total + SPAN - 1) // SPAN)
    triangle = triangles[entry].T
    work = empty(size, WIDTH)
    panel = panel_of(work, 0)
    for first in range(span * SPAN, min(total, (span + 1) * SPAN), WIDTH):
        if by_columns:
            transpose(sides[entry], first, work)
        else:
            for row in range(size):
                panel[row] = take(sides[entry, row], first)
        if upper:
            substitute(triangle[::-1, ::-1], panel_of(work[::-1], 0), 0, size)
        else:
            substitute(triangle, panel, 0, size)
        for row in range(size):
            put(out[entry, row], first, panel[row])
    release(work)


@routine
def padded(size: int) -> int:
    """Return the least multiple of eight that is at least `size`."""
    return (size + WIDTH - 1) & -WIDTH


@routine
def transpose(rows: Matrix, first: int, out: Rows) -> Panel:
    """Return `out` [d, 8] as a panel, with up to eight of the `rows` [m, d] from the `first` on.

    Lanes for which there is no row repeat the last one.
    """
    for lane in range(WIDTH):
        row = min(first + lane, len(rows) - 1)
        for k in range(rows.shape[1]):
            out[k, lane] = rows[row, k]
    return panel_of(out, 0)


@routine
def multiply(left: Matrix, right: Panel, product: Panel) -> None:
    """Write `left` [m, k] times `right` [k] into `product` [m]."""
    rows, depth = left.shape
    odd = rows & (BLOCK - 1)
    for row in range(odd):
        product[row] = row_times(left, row, right, 0, depth)
    for row in range(odd, rows, BLOCK):
        first, second, third, fourth = _block_times(left, row, right, depth)
        product[row] = first
        product[row + 1] = second
        product[row + 2] = third
        product[row + 3] = fourth


@routine
def substitute(lower: Matrix, columns: Panel, start: int, stop: int) -> None:
    """Overwrite rows `start` to `stop` of `columns` with those of `lower`⁻¹ times them.

    The rows before `start` must have been solved for already. To solve with an upper triangle,
    reverse the order of its rows and columns, and of the rows of `columns`.
    """
    first_block = start + ((stop - start) & (BLOCK - 1))
    for i in range(start, first_block):
        columns[i] = (columns[i] - row_times(lower, i, columns, 0, i)) * (1 / lower[i, i])
    for i in range(first_block, stop, BLOCK):
        j = i + 1
        k = i + 2
        m = i + 3
        sum_i, sum_j, sum_k, sum_m = _block_times(lower, i, columns, i)
        x_i = (columns[i] - sum_i) * (1 / lower[i, i])
        x_j = (columns[j] - sum_j - lower[j, i] * x_i) * (1 / lower[j, j])
        x_k = (columns[k] - sum_k - lower[k, i] * x_i - lower[k, j] * x_j) * (1 / lower[k, k])
        rest = columns[m] - sum_m - lower[m, i] * x_i - lower[m, j] * x_j - lower[m, k] * x_k
        columns[i] = x_i
        columns[j] = x_j
        columns[k] = x_k
        columns[m] = rest * (1 / lower[m, m])


@routine
def factorise(upper: Rows) -> bool:
    """Overwrite the upper triangle of a matrix A with U, where A = UᵀU; or return False.

    Its size must be a multiple of eight. Below the diagonal, the panels' own blocks are spoilt.
    """
    lower = upper.T
    for column in range(0, len(upper), WIDTH):
        panel = panel_of(upper, column)
        substitute(lower, panel, 0, column)
        for row in range(column, column + WIDTH, BLOCK):
            first, second, third, fourth = _block_times(lower, row, panel, column)
            panel[row] -= first
            panel[row + 1] -= second
            panel[row + 2] -= third
            panel[row + 3] -= fourth
        for row in range(column, column + WIDTH):
            rest = panel[row] - row_times(lower, row, panel, column, row)
            pivot = rest[row - column]
            if not pivot > 0:
                return False
            panel[row] = rest / math.sqrt(pivot)
    return True


@routine
def row_times(left: Matrix, row: int, right: Panel, start: int, stop: int) -> Lanes:
    """Return Σ left[row, k]·right[k], for k from `start` to `stop`."""
    result = spread(0.0)
    for k in range(start, stop):
        result += left[row, k] * right[k]
    return result


@routine
def _block_times(
    left: Matrix, row: int, right: Panel, depth: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`row_times` for four rows and the first `depth` columns, reading `right` only once."""
    first = second = third = fourth = spread(0.0)
    for k in range(depth):
        shared = right[k]
        first += left[row, k] * shared
        second += left[row + 1, k] * shared
        third += left[row + 2, k] * shared
        fourth += left[row + 3, k] * shared
    return first, second, third, fourth
