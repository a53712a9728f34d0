"""The Triton programs as functions of tensors with any batch shape."""

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from gpsample_kernels.chunks import BLOCK, common_shape
from gpsample_kernels.triton import programs

BLOCKS = {"BM": 64, "BN": BLOCK}
_MOST_COLUMNS = 1024  # instances that share the samples, so that a few points too fill a GPU


def matrix(z: Tensor, kinds: Tensor) -> Tensor:
    batch, (n, dim) = z.shape[:-2], z.shape[-2:]
    out = z.new_empty(*batch, n, n)
    grid = _grid(batch, n), triton.cdiv(n, BLOCKS["BN"])
    _run(programs.matrix[grid], _laid(z, batch, 2), _laid(kinds, batch, 0), out, n, dim)
    return out


def contraction(z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    batch, (n, dim) = z.shape[:-2], z.shape[-2:]
    out, rows = z.new_empty(z.shape), weights.shape[-2]
    tensors = _laid(z, batch, 2), _laid(kinds, batch, 0), _laid(weights, batch, 2), out
    sizes = n, rows * n, n * (rows > 1), dim, triton.next_power_of_2(dim)
    _run(programs.contraction[_grid(batch, n),], *tensors, *sizes)
    return out


def mean(a: Tensor, z: Tensor, kinds: Tensor, weights: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], z.shape[:-2]), a.shape[-2]
    out = a.new_empty(*batch, m)
    tensors = (_laid(t, batch, rank) for t, rank in ((a, 2), (z, 2), (kinds, 0), (weights, 1)))
    _run(programs.mean[_grid(batch, m),], *tensors, out, m, *z.shape[-2:])
    return out


def nearest(a: Tensor, b: Tensor, usable: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], b.shape[:-2], usable.shape[:-1]), a.shape[-2]
    out = a.new_empty(*batch, m, dtype=torch.long)
    tensors = _laid(a, batch, 2), _laid(b, batch, 2), _laid(usable.byte(), batch, 1)
    _run(programs.nearest[_grid(batch, m),], *tensors, out, m, *b.shape[-2:])
    return out


def block_minima(a: Tensor, b: Tensor) -> Tensor:
    batch, m = common_shape(a.shape[:-2], b.shape[:-2]), a.shape[-2]
    out = a.new_empty(*batch, m, blocks := triton.cdiv(b.shape[-2], BLOCK))
    grid = _grid(batch, m), min(blocks, _MOST_COLUMNS)
    _run(programs.block_minima[grid], _laid(a, batch, 2), _laid(b, batch, 2), out, m, *b.shape[-2:])
    return out


def _laid(values: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """`values`, whose last `rank` dimensions are its own, laid out for each entry of `batch`."""
    return values.detach().expand((*batch, *values.shape[values.ndim - rank :])).contiguous()


def _grid(batch: torch.Size, rows: int) -> int:
    return batch.numel() * triton.cdiv(rows, BLOCKS["BM"])


def _run(program: Any, first: Tensor, *rest: Any) -> None:
    if first.numel():
        with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
            program(first, *rest, **BLOCKS)
