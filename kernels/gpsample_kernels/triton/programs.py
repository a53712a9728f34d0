"""The Triton programs. Each instance takes BM rows of one batch entry, in its inputs' precision.

Points are contiguous [entries, rows, D], already in lengthscales. `kinds` [entries] gives each
entry's place in `profiles.KINDS`.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def _rows(count: int, BM: constexpr) -> tuple[tensor, tensor]:
    """This instance's batch entry, and its rows. One grid axis serves both, as only it is long."""
    blocks = tl.cdiv(count, BM)
    entry = (tl.program_id(0) // blocks).to(tl.int64)
    return entry, tl.program_id(0) % blocks * BM + tl.arange(0, BM)


@triton.jit
def _gaps(a: tensor, b: tensor, i: tensor, j: tensor, m: int, n: int, D: constexpr) -> tensor:
    """aᵢ − bⱼ in the input that `a` and `b` point to."""
    return tl.load(a + i * D, i < m, 0.0)[:, None] - tl.load(b + j * D, j < n, 0.0)[None, :]


@triton.jit
def _squared(a: tensor, b: tensor, i: tensor, j: tensor, m: int, n: int, D: constexpr) -> tensor:
    gap = _gaps(a, b, i, j, m, n, D)
    total = gap * gap
    for k in range(1, D):
        gap = _gaps(a + k, b + k, i, j, m, n, D)
        total += gap * gap
    return total


@triton.jit
def _profile(squared: tensor, kind: tensor) -> tuple[tensor, tensor]:
    """The correlation and its decay. The factors are whole numbers, which any precision holds."""
    if kind == 0:
        value = tl.exp(-squared / 2)
        decay = value
    elif kind == 1:
        s = tl.sqrt(5 * squared)
        value = (1 + s + s * s / 3) * tl.exp(-s)
        decay = (1 + s) * tl.exp(-s) * 5 / 3
    elif kind == 2:
        value = 1 / tl.sqrt(1 + squared)
        decay = value * value * value
    elif kind == 3:
        s = tl.sqrt(3 * squared)
        value = (1 + s) * tl.exp(-s)
        decay = 3 * tl.exp(-s)
    else:
        s = tl.sqrt(squared)
        value = tl.exp(-s)
        decay = tl.where(s > 0, value / tl.where(s > 0, s, 1), 0)
    return value, decay


@triton.jit
def matrix(
    z: tensor, kinds: tensor, out: tensor, n: int, D: constexpr, BM: constexpr, BN: constexpr
) -> None:
    """out[i, j] = k(‖zᵢ − zⱼ‖)."""
    entry, i = _rows(n, BM)
    z += entry * n * D
    j = tl.program_id(1) * BN + tl.arange(0, BN)
    value, _ = _profile(_squared(z, z, i, j, n, n, D), tl.load(kinds + entry))
    places = (entry * n + i[:, None]) * n + j[None, :]
    tl.store(out + places, value, (i < n)[:, None] & (j < n)[None, :])


@triton.jit
def contraction(
    z: tensor,
    kinds: tensor,
    weights: tensor,
    out: tensor,
    n: int,
    entry_stride: int,
    row_stride: int,
    D: constexpr,
    WIDTH: constexpr,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[i, k] = Σⱼ weights[i, j]·decay[i, j]·(z[i, k] − z[j, k])²."""
    entry, i = _rows(n, BM)
    z += entry * n * D
    weights += entry * entry_stride + i[:, None].to(tl.int64) * row_stride
    inputs = tl.arange(0, WIDTH)[None, :]
    total = tl.zeros((BM, WIDTH), z.dtype.element_ty)
    for first in range(0, n, BN):
        j = first + tl.arange(0, BN)
        _, decay = _profile(_squared(z, z, i, j, n, n, D), tl.load(kinds + entry))
        pull = decay * tl.load(weights + j[None, :], (i < n)[:, None] & (j < n)[None, :], 0.0)
        for k in range(D):
            gap = _gaps(z + k, z + k, i, j, n, n, D)
            total += tl.where(inputs == k, tl.sum(pull * gap * gap, 1)[:, None], 0)
    tl.store(out + (entry * n + i[:, None]) * D + inputs, total, (i < n)[:, None] & (inputs < D))


@triton.jit
def mean(
    a: tensor,
    z: tensor,
    kinds: tensor,
    weights: tensor,
    out: tensor,
    m: int,
    n: int,
    D: constexpr,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[i] = Σⱼ k(‖aᵢ − zⱼ‖)·weights[j]."""
    entry, i = _rows(m, BM)
    total = tl.zeros((BM,), a.dtype.element_ty)
    for first in range(0, n, BN):
        j = first + tl.arange(0, BN)
        squared = _squared(a + entry * m * D, z + entry * n * D, i, j, m, n, D)
        value, _ = _profile(squared, tl.load(kinds + entry))
        total += tl.sum(value * tl.load(weights + entry * n + j, j < n, 0.0)[None, :], 1)
    tl.store(out + entry * m + i, total, i < m)


@triton.jit
def nearest(
    a: tensor,
    b: tensor,
    usable: tensor,
    out: tensor,
    m: int,
    n: int,
    D: constexpr,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[i] = the usable j with the least ‖aᵢ − bⱼ‖."""
    entry, i = _rows(m, BM)
    least = tl.full((BM,), float("inf"), a.dtype.element_ty)
    place = tl.zeros((BM,), tl.int32)
    for first in range(0, n, BN):
        j = first + tl.arange(0, BN)
        squared = _squared(a + entry * m * D, b + entry * n * D, i, j, m, n, D)
        counts = tl.load(usable + entry * n + j, j < n, 0) != 0
        low, where = tl.min(
            tl.where(counts[None, :], squared, float("inf")), 1, return_indices=True
        )
        place = tl.where(low < least, first + where, place)
        least = tl.minimum(low, least)
    tl.store(out + entry * m + i, place, i < m)


@triton.jit
def block_minima(
    a: tensor, b: tensor, out: tensor, m: int, n: int, D: constexpr, BM: constexpr, BN: constexpr
) -> None:
    """out[i, k] = the least ‖aᵢ − bⱼ‖² among the k-th BN of the samples."""
    entry, i = _rows(m, BM)
    blocks = tl.cdiv(n, BN)
    for block in range(tl.program_id(1), blocks, tl.num_programs(1)):
        j = block * BN + tl.arange(0, BN)
        squared = _squared(a + entry * m * D, b + entry * n * D, i, j, m, n, D)
        least = tl.min(tl.where((j < n)[None, :], squared, float("inf")), 1)
        tl.store(out + (entry * m + i) * blocks + block, least, i < m)
