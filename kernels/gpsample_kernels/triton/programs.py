"""The Triton programs. Each instance takes BM rows of one batch entry, in its inputs' precision.

Points are contiguous [entries, rows, dim], already in lengthscales. `kinds` [entries] gives each
entry's radial kernel, by its place in `KINDS`. The second axis of the grid shares out the blocks of
BN samples, and each share writes a separate partial result, so that no sum depends on the order of
the threads. Throughout, i indexes a block of the m rows, j one of the n samples, and k an input.
"""

import inspect
from typing import Any

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from gpsample_kernels.triton.formulas import value_and_decay


def _program(function: Any) -> Any:
    """Compile `function` once for each precision, and not for each size or alignment."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names)


@triton.jit
def _rows(count: int, BM: constexpr) -> tuple[tensor, tensor]:
    """This instance's batch entry, and its rows. One grid axis serves both, as only it is long."""
    blocks = tl.cdiv(count, BM)
    entry = (tl.program_id(0) // blocks).to(tl.int64)
    return entry, tl.program_id(0) % blocks * BM + tl.arange(0, BM)


@triton.jit
def _gaps(a: tensor, b: tensor, i: tensor, j: tensor, m: int, n: int, dim: int) -> tensor:
    """aᵢ − bⱼ [BM, BN], in the input that `a` and `b` point to."""
    of_a = tl.load(a + i.to(tl.int64) * dim, i < m, 0.0)
    of_b = tl.load(b + j.to(tl.int64) * dim, j < n, 0.0)
    return of_a[:, None] - of_b[None, :]


@triton.jit
def _squared(a: tensor, b: tensor, i: tensor, j: tensor, m: int, n: int, dim: int) -> tensor:
    """‖aᵢ − bⱼ‖² [BM, BN]."""
    gap = _gaps(a, b, i, j, m, n, dim)
    total = gap * gap
    for k in range(1, dim):
        gap = _gaps(a + k, b + k, i, j, m, n, dim)
        total += gap * gap
    return total


@triton.jit
def _anova(
    a: tensor, b: tensor, gamma: tensor, i: tensor, j: tensor, m: int, n: int, dim: int
) -> tensor:
    """The ANOVA kernel [BM, BN] of aᵢ and bⱼ."""
    total = _gaps(a, b, i, j, m, n, dim) * 0 + 1
    for k in range(dim):
        gap = _gaps(a + k, b + k, i, j, m, n, dim)
        weight = tl.load(gamma + k)
        total *= 1 - weight + weight / tl.sqrt(1 + gap * gap)
    return total


@triton.jit
def _share(entry: tensor, i: tensor, m: int) -> tensor:
    """The rows of this instance in a partial result [entries, shares, m]."""
    return (entry * tl.num_programs(1) + tl.program_id(1)) * m + i


@triton.jit
def _add(places: tensor, values: tensor, valid: tensor) -> None:
    """Add to a partial result, which no other instance writes."""
    tl.store(places, tl.load(places, valid, 0.0) + values, valid)
    tl.debug_barrier()  # other threads of this instance may read it next


@_program
def matrix(
    z: tensor, kinds: tensor, out: tensor, n: int, dim: int, BM: constexpr, BN: constexpr
) -> None:
    """out[i, j] = k(‖zᵢ − zⱼ‖)."""
    entry, i = _rows(n, BM)
    z += entry * n * dim
    j = tl.program_id(1) * BN + tl.arange(0, BN)
    value, _ = value_and_decay(_squared(z, z, i, j, n, n, dim), tl.load(kinds + entry))
    places = (entry * n + i[:, None]) * n + j[None, :]
    tl.store(out + places, value, (i < n)[:, None] & (j < n)[None, :])


@_program
def contraction(
    z: tensor,
    kinds: tensor,
    weights: tensor,
    out: tensor,
    n: int,
    rows: int,
    dim: int,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[share, i, k] = Σⱼ weights[i, j]·decay[i, j]·(z[i, k] − z[j, k])². `rows` is n or 1."""
    entry, i = _rows(n, BM)
    z += entry * n * dim
    weights += (entry * rows + i[:, None] % rows) * n
    for first in range(tl.program_id(1) * BN, n, tl.num_programs(1) * BN):
        j = first + tl.arange(0, BN)
        _, decay = value_and_decay(_squared(z, z, i, j, n, n, dim), tl.load(kinds + entry))
        valid = (i < n)[:, None] & (j < n)[None, :]
        weighted = decay * tl.load(weights + j[None, :], valid, 0.0)
        for k in range(dim):
            gap = _gaps(z + k, z + k, i, j, n, n, dim)
            _add(out + _share(entry, i, n) * dim + k, tl.sum(weighted * gap * gap, 1), i < n)


@_program
def mean(
    a: tensor,
    z: tensor,
    kinds: tensor,
    weights: tensor,
    out: tensor,
    m: int,
    n: int,
    dim: int,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[share, i] = Σⱼ k(‖aᵢ − zⱼ‖)·weights[j]."""
    entry, i = _rows(m, BM)
    total = tl.zeros((BM,), a.dtype.element_ty)
    for first in range(tl.program_id(1) * BN, n, tl.num_programs(1) * BN):
        j = first + tl.arange(0, BN)
        squared = _squared(a + entry * m * dim, z + entry * n * dim, i, j, m, n, dim)
        value, _ = value_and_decay(squared, tl.load(kinds + entry))
        total += tl.sum(value * tl.load(weights + entry * n + j, j < n, 0.0)[None, :], 1)
    tl.store(out + _share(entry, i, m), total, i < m)


@_program
def nearest(
    a: tensor,
    b: tensor,
    usable: tensor,
    out: tensor,
    places: tensor,
    m: int,
    n: int,
    dim: int,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[share, i] = the least ‖aᵢ − bⱼ‖² of a usable j, and places[share, i] = that j."""
    entry, i = _rows(m, BM)
    least = tl.full((BM,), float("inf"), a.dtype.element_ty)
    place = tl.zeros((BM,), tl.int32)
    for first in range(tl.program_id(1) * BN, n, tl.num_programs(1) * BN):
        j = first + tl.arange(0, BN)
        squared = _squared(a + entry * m * dim, b + entry * n * dim, i, j, m, n, dim)
        is_usable = tl.load(usable + entry * n + j, j < n, 0) != 0
        squared = tl.where(is_usable[None, :], squared, float("inf"))
        block_least, block_place = tl.min(squared, 1, return_indices=True)
        place = tl.where(block_least < least, first + block_place, place)
        least = tl.minimum(block_least, least)
    tl.store(out + _share(entry, i, m), least, i < m)
    tl.store(places + _share(entry, i, m), place, i < m)


@_program
def block_minima(
    a: tensor, b: tensor, out: tensor, m: int, n: int, dim: int, BM: constexpr, BN: constexpr
) -> None:
    """out[i, k] = the least ‖aᵢ − bⱼ‖² among the k-th BN of the samples."""
    entry, i = _rows(m, BM)
    blocks = tl.cdiv(n, BN)
    for block in range(tl.program_id(1), blocks, tl.num_programs(1)):
        j = block * BN + tl.arange(0, BN)
        squared = _squared(a + entry * m * dim, b + entry * n * dim, i, j, m, n, dim)
        least = tl.min(tl.where((j < n)[None, :], squared, float("inf")), 1)
        tl.store(out + (entry * m + i) * blocks + block, least, i < m)


@_program
def anova(
    a: tensor,
    b: tensor,
    gamma: tensor,
    out: tensor,
    m: int,
    n: int,
    dim: int,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[i, j] = Πₖ fₖ, with fₖ = 1 − γₖ + γₖ/√(1 + hₖ²) and h = aᵢ − bⱼ."""
    entry, i = _rows(m, BM)
    j = tl.program_id(1) * BN + tl.arange(0, BN)
    value = _anova(a + entry * m * dim, b + entry * n * dim, gamma + entry * dim, i, j, m, n, dim)
    places = (entry * m + i[:, None]) * n + j[None, :]
    tl.store(out + places, value, (i < m)[:, None] & (j < n)[None, :])


@_program
def anova_contraction(
    a: tensor,
    b: tensor,
    gamma: tensor,
    weights: tensor,
    columns: tensor,
    out: tensor,
    m: int,
    n: int,
    rows: int,
    dim: int,
    BM: constexpr,
    BN: constexpr,
) -> None:
    """out[share, i, k] = Σⱼ weights[i, j]·columns[j, k]·(Q·hₖ/(1 + hₖ²)^1.5, Q − K); Q = K/fₖ."""
    entry, i = _rows(m, BM)
    a += entry * m * dim
    b += entry * n * dim
    gamma += entry * dim
    weights += (entry * rows + i[:, None] % rows) * n
    for first in range(tl.program_id(1) * BN, n, tl.num_programs(1) * BN):
        j = first + tl.arange(0, BN)
        weighted = tl.load(weights + j[None, :], (i < m)[:, None] & (j < n)[None, :], 0.0)
        weighted *= _anova(a, b, gamma, i, j, m, n, dim)
        for k in range(dim):
            gap = _gaps(a + k, b + k, i, j, m, n, dim)
            weight = tl.load(gamma + k)
            root = 1 / tl.sqrt(1 + gap * gap)
            whole = weighted * tl.load(columns + (entry * n + j) * dim + k, j < n, 0.0)[None, :]
            others = whole / (1 - weight + weight * root)
            places = out + 2 * (_share(entry, i, m) * dim + k)
            _add(places, tl.sum(others * gap * root * root * root, 1), i < m)
            _add(places + 1, tl.sum(others - whole, 1), i < m)
