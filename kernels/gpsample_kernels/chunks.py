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

# A CPU is fastest on temporaries that stay in its cache. A GPU needs large ones to be busy, and a
# piece of work holds up to about ten of them.
_CPU_ELEMENTS, _MOST_GPU_ELEMENTS, _GPU_SHARE = 2**19, 2**26, 1 / 32
_budgets: dict[torch.device, tuple[float, int]] = {}  # when each was measured, and its elements


def common_shape(*shapes: tuple[int, ...]) -> torch.Size:
    """The broadcast of `shapes`, or a ValueError. torch's own version first imports SymPy."""
    if torch.compiler.is_compiling():
        return torch.broadcast_shapes(*shapes)
    return torch.Size(np.broadcast_shapes(*shapes))


def free_bytes(device: torch.device) -> int:
    """The memory that torch can still have on a CUDA `device`, its own spare blocks included."""
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + spare


def chunk_rows(row_elements: int, device: torch.device, at_least: int = 1) -> int:
    """How many rows to take at once, when each needs a temporary of `row_elements` numbers."""
    return max(at_least, _budget(device) // max(row_elements, 1))


def _budget(device: torch.device) -> int:
    """Other programs take and free a GPU's memory, so it is measured again every second."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return _CPU_ELEMENTS
    if time.monotonic() > _budgets.get(device, (-math.inf, 0))[0] + 1:
        elements = min(_MOST_GPU_ELEMENTS, int(_GPU_SHARE * free_bytes(device) / 8))
        _budgets[device] = time.monotonic(), elements
    return _budgets[device][1]


def in_pieces(work: Callable[[slice], T], total: int, rows: int) -> Iterator[tuple[slice, T]]:
    """Yield slices of `rows` out of `total`, each with the result of `work` on it.

    When a device runs out of memory, the slices are halved for the rest of this call.
    """
    start = 0
    while True:
        follow_load()
        try:
            result = work(piece := slice(start, start + rows))
        except torch.OutOfMemoryError:
            if (rows := min(rows, total - start) // 2) == 0:
                raise
            continue
        yield piece, result
        if (start := piece.stop) >= total:
            return


def map_rows(
    function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, rows: int
) -> tuple[Tensor, ...]:
    """Apply `function` to `points` [..., m, d], `rows` at a time, and join its [..., m] results."""
    if transformed():
        return function(points)
    total = points.shape[-2]

    def work(piece: slice) -> tuple[Tensor, ...]:
        return function(points if piece.stop - piece.start >= total else points[..., piece, :])

    # Filling one buffer matters: small results kept between the large temporaries would stop the
    # allocator from reusing them, and memory would grow with every chunk.
    results: tuple[Tensor, ...] = ()
    for piece, parts in in_pieces(work, total, rows):
        if not results and piece.stop >= total:
            return parts
        results = results or tuple(part.new_empty(*part.shape[:-1], total) for part in parts)
        for result, part in zip(results, parts, strict=True):
            result[..., piece] = part
    return results
