"""The Triton programs as functions of tensors with any batch shape."""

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
_ENOUGH = 1024  # instances, to fill a large GPU; the samples are shared out until there are so many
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
    batch, (n, dim) = z.shape[:-2], z.shape[-2:]
    out = z.new_empty(*batch, n, n)
    grid = _grid(batch, n, n, every=True)
    _run(programs.matrix[grid], _laid(z, batch, 2), _laid(kinds, batch, 0), out, n, dim)
    return out


def contraction(z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    batch, (n, dim) = z.shape[:-2], z.shape[-2:]
    out = z.new_zeros(*batch, (grid := _grid(batch, n, n))[1], n, dim)
    tensors = _laid(z, batch, 2), _laid(kinds, batch, 0), _laid(weights, batch, 2), out
    _run(programs.contraction[grid], *tensors, n, weights.shape[-2], dim)
    return out.sum(-3)


def mean(a: Tensor, z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], z.shape[:-2]), a.shape[-2]
    out = a.new_empty(*batch, (grid := _grid(batch, m, z.shape[-2]))[1], m)
    tensors = (_laid(t, batch, rank) for t, rank in ((a, 2), (z, 2), (kinds, 0), (weights, 1)))
    _run(programs.mean[grid], *tensors, out, m, *z.shape[-2:])
    return out.sum(-2)


def nearest(a: Tensor, b: Tensor, usable: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], b.shape[:-2], usable.shape[:-1]), a.shape[-2]
    least = a.new_empty(*batch, (grid := _grid(batch, m, b.shape[-2]))[1], m)
    places = torch.empty_like(least, dtype=torch.long)
    tensors = _laid(a, batch, 2), _laid(b, batch, 2), _laid(usable.byte(), batch, 1)
    _run(programs.nearest[grid], *tensors, least, places, m, *b.shape[-2:])
    return places.gather(-2, least.argmin(-2, keepdim=True))[..., 0, :]


def block_minima(a: Tensor, b: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], b.shape[:-2]), a.shape[-2]
    out, grid = (
        a.new_empty(*batch, m, triton.cdiv(b.shape[-2], BLOCK)),
        _grid(batch, m, b.shape[-2]),
    )
    _run(programs.block_minima[grid], _laid(a, batch, 2), _laid(b, batch, 2), out, m, *b.shape[-2:])
    return out


def anova(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    batch, m, n = (
        common_shape(a.shape[:-2], b.shape[:-2], gamma.shape[:-1]),
        a.shape[-2],
        b.shape[-2],
    )
    tensors = _laid(a, batch, 2), _laid(b, batch, 2), _laid(gamma, batch, 1)
    out = a.new_empty(*batch, m, n)
    _run(programs.anova[_grid(batch, m, n, every=True)], *tensors, out, m, n, a.shape[-1])
    return out


def anova_contraction(
    a: Tensor, b: Tensor, gamma: Tensor, weights: Tensor, columns: Tensor
) -> Tensor:
    batch, (m, dim), n = weights.shape[:-2], a.shape[-2:], b.shape[-2]
    out = a.new_zeros(*batch, (grid := _grid(batch, m, n))[1], m, dim, 2)
    given = (a, 2), (b, 2), (gamma, 1), (weights, 2), (columns, 2)
    tensors = (_laid(tensor, batch, rank) for tensor, rank in given)
    _run(programs.anova_contraction[grid], *tensors, out, m, n, weights.shape[-2], dim)
    return out.sum(-4)


def _laid(values: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """`values`, whose last `rank` dimensions are its own, laid out for each entry of `batch`."""
    return values.detach().expand((*batch, *values.shape[values.ndim - rank :])).contiguous()


def _grid(batch: torch.Size, m: int, n: int, every: bool = False) -> tuple[int, int]:
    """The blocks of m rows, and the shares of n samples: enough, or one for `every` block."""
    rows, blocks = batch.numel() * triton.cdiv(m, BLOCKS["BM"]), triton.cdiv(n, BLOCK)
    shares = _shares.get() or triton.cdiv(_ENOUGH, max(rows, 1))
    return rows, blocks if every else min(blocks, shares)


def _run(program: Any, first: Tensor, *rest: Any) -> None:
    if first.numel():
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            program(first, *rest, **BLOCKS)
