"""The Triton programs as functions of tensors with any batch shape.

Each has a twin of the same name in `fused.Plain`, which says what it returns.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch
import triton
from torch import Tensor

from gpsample_kernels.chunks import BLOCK, common_shape
from gpsample_kernels.triton import programs

BLOCKS = {"BM": 32, "BN": BLOCK}
_ENOUGH_INSTANCES = 1024  # to fill a large GPU; the samples are shared out until there are so many
_shares = ContextVar[int | None]("shares", default=None)


@contextlib.contextmanager
def shared_among(count: int | None) -> Iterator[None]:
    """Share the samples among `count` instances, so that even a small check goes round a loop."""
    token = _shares.set(count)
    try:
        yield
    finally:
        _shares.reset(token)


def matrix(z: Tensor, kinds: Tensor) -> Tensor:
    n, dim = z.shape[-2:]
    batch = z.shape[:-2]
    z = _contiguous(z, batch, rank=2)
    kinds = _contiguous(kinds, batch, rank=0)
    out = z.new_empty(*batch, n, n)
    grid = _grid(batch, n, n, every=True)
    _run(programs.matrix[grid], z, kinds, out, n, dim)
    return out


def contraction(z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    n, dim = z.shape[-2:]
    batch = z.shape[:-2]
    z = _contiguous(z, batch, rank=2)
    kinds = _contiguous(kinds, batch, rank=0)
    weights = _contiguous(weights, batch, rank=2)
    blocks, shares = _grid(batch, n, n)
    out = z.new_zeros(*batch, shares, n, dim)
    _run(programs.contraction[blocks, shares], z, kinds, weights, out, n, weights.shape[-2], dim)
    return out.sum(-3)


def mean(a: Tensor, z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    m = a.shape[-2]
    n, dim = z.shape[-2:]
    batch = common_shape(a.shape[:-2], z.shape[:-2])
    a = _contiguous(a, batch, rank=2)
    z = _contiguous(z, batch, rank=2)
    kinds = _contiguous(kinds, batch, rank=0)
    weights = _contiguous(weights, batch, rank=1)
    blocks, shares = _grid(batch, m, n)
    out = a.new_empty(*batch, shares, m)
    _run(programs.mean[blocks, shares], a, z, kinds, weights, out, m, n, dim)
    return out.sum(-2)


def nearest(a: Tensor, b: Tensor, usable: Tensor) -> Tensor:
    m = a.shape[-2]
    n, dim = b.shape[-2:]
    batch = common_shape(a.shape[:-2], b.shape[:-2], usable.shape[:-1])
    a = _contiguous(a, batch, rank=2)
    b = _contiguous(b, batch, rank=2)
    usable = _contiguous(usable.byte(), batch, rank=1)
    blocks, shares = _grid(batch, m, n)
    least = a.new_empty(*batch, shares, m)
    places = torch.empty_like(least, dtype=torch.long)
    _run(programs.nearest[blocks, shares], a, b, usable, least, places, m, n, dim)
    return places.gather(-2, least.argmin(-2, keepdim=True))[..., 0, :]


def block_minima(a: Tensor, b: Tensor) -> Tensor:
    m = a.shape[-2]
    n, dim = b.shape[-2:]
    batch = common_shape(a.shape[:-2], b.shape[:-2])
    a = _contiguous(a, batch, rank=2)
    b = _contiguous(b, batch, rank=2)
    out = a.new_empty(*batch, m, triton.cdiv(n, BLOCK))
    grid = _grid(batch, m, n)
    _run(programs.block_minima[grid], a, b, out, m, n, dim)
    return out


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    m, dim = a.shape[-2:]
    n = b.shape[-2]
    batch = common_shape(a.shape[:-2], b.shape[:-2], gamma.shape[:-1])
    a = _contiguous(a, batch, rank=2)
    b = _contiguous(b, batch, rank=2)
    gamma = _contiguous(gamma, batch, rank=1)
    out = a.new_empty(*batch, m, n)
    grid = _grid(batch, m, n, every=True)
    _run(programs.anova[grid], a, b, gamma, out, m, n, dim)
    return out


def anova_contraction(
    a: Tensor, b: Tensor, gamma: Tensor, weights: Tensor, columns: Tensor
) -> Tensor:
    m, dim = a.shape[-2:]
    n = b.shape[-2]
    batch = weights.shape[:-2]
    a = _contiguous(a, batch, rank=2)
    b = _contiguous(b, batch, rank=2)
    gamma = _contiguous(gamma, batch, rank=1)
    weights = _contiguous(weights, batch, rank=2)
    columns = _contiguous(columns, batch, rank=2)
    blocks, shares = _grid(batch, m, n)
    out = a.new_zeros(*batch, shares, m, dim, 2)
    program = programs.anova_contraction[blocks, shares]
    _run(program, a, b, gamma, weights, columns, out, m, n, weights.shape[-2], dim)
    return out.sum(-4)


def _contiguous(values: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """`values`, which has `rank` dimensions after its batch, laid out for each entry of `batch`."""
    entry_shape = values.shape[values.ndim - rank :]
    return values.detach().expand(batch + entry_shape).contiguous()


def _grid(batch: torch.Size, m: int, n: int, every: bool = False) -> tuple[int, int]:
    """The blocks of m rows, and the shares of n samples: enough, or one for `every` block."""
    row_blocks = batch.numel() * triton.cdiv(m, BLOCKS["BM"])
    sample_blocks = triton.cdiv(n, BLOCK)
    if every:
        return row_blocks, sample_blocks
    shares = _shares.get() or triton.cdiv(_ENOUGH_INSTANCES, max(row_blocks, 1))
    return row_blocks, min(sample_blocks, shares)


def _run(program: Any, first: Tensor, *rest: Any) -> None:
    """Launch the `program` on the device of its `first` argument, unless that is empty."""
    if first.numel() == 0:
        return
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        program(first, *rest, **BLOCKS)
