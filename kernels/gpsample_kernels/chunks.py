"""Splitting work into pieces that bound memory."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels.autodiff import transformed
from gpsample_kernels.threads import follow_load

T = TypeVar("T")
BLOCK = 32  # samples that a Triton kernel takes at once
IN_CACHE = 2**19  # numbers that a compiled loop can read again and again without waiting

# A CPU is fastest on temporaries that stay in its cache. A GPU needs large ones to be busy, and a
# piece of work holds up to about ten of them.
_CPU_ELEMENTS = 2**19
_MOST_GPU_ELEMENTS = 2**26
_GPU_SHARE = 1 / 32  # of its free memory
_BYTES_PER_ELEMENT = 8
_budgets: dict[torch.device, tuple[float, int]] = {}  # when each was measured, and its elements


def common_shape(*shapes: tuple[int, ...]) -> torch.Size:
    """Return the broadcast of `shapes`, or raise a ValueError. torch's would import SymPy."""
    if torch.compiler.is_compiling():
        return torch.broadcast_shapes(*shapes)
    if all(shape == shapes[0] for shape in shapes):
        return torch.Size(shapes[0])
    return torch.Size(np.broadcast_shapes(*shapes))


def free_bytes(device: torch.device) -> int:
    """Return the memory that torch can still have on a CUDA `device`, with its spare blocks."""
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + spare


def chunk_rows(row_elements: int, device: torch.device, at_least: int = 1) -> int:
    """Return how many rows to take at once, if each needs a temporary of `row_elements` numbers."""
    return max(at_least, _budget(device) // max(row_elements, 1))


def _budget(device: torch.device) -> int:
    """The most elements in one temporary.

    Other programs take and free a GPU's memory, so it is measured again every second.
    """
    if device.type != "cuda" or torch.compiler.is_compiling():
        return _CPU_ELEMENTS
    measured_at, elements = _budgets.get(device, (-math.inf, 0))
    if time.monotonic() > measured_at + 1:
        affordable = int(_GPU_SHARE * free_bytes(device) / _BYTES_PER_ELEMENT)
        elements = min(_MOST_GPU_ELEMENTS, affordable)
        _budgets[device] = time.monotonic(), elements
    return elements


def in_pieces(work: Callable[[slice], T], total: int, rows: int) -> Iterator[tuple[slice, T]]:
    """Yield slices of `rows` out of `total`, each with the result of `work` on it.

    When a device runs out of memory, the slices are halved for the rest of this call.
    """
    start = 0
    while True:
        follow_load()
        piece = slice(start, start + rows)
        try:
            result = work(piece)
        except torch.OutOfMemoryError:
            rows = min(rows, total - start) // 2
            if rows == 0:
                raise
            continue
        yield piece, result
        start = piece.stop
        if start >= total:
            return


def map_rows(
    function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, rows: int
) -> tuple[Tensor, ...]:
    """Return the results [..., m] of `function` on `points` [..., m, d], `rows` at a time."""
    if transformed():
        return function(points)
    total = points.shape[-2]

    def work(piece: slice) -> tuple[Tensor, ...]:
        is_whole = piece.stop - piece.start >= total
        return function(points if is_whole else points[..., piece, :])

    # Filling one buffer matters: small results left between the large temporaries would stop the
    # allocator from reusing them, and memory would grow with every chunk.
    results: tuple[Tensor, ...] = ()
    for piece, parts in in_pieces(work, total, rows):
        if not results:
            if piece.stop >= total:
                return parts
            results = tuple(part.new_empty(*part.shape[:-1], total) for part in parts)
        for result, part in zip(results, parts, strict=True):
            result[..., piece] = part
    return results
