"""Splitting work into pieces that bound memory."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# A CPU is fastest on temporaries that stay in its cache. A GPU needs large ones to be busy, and a
# piece of work holds up to about ten of them.
_CPU_ELEMENTS, _MOST_GPU_ELEMENTS, _GPU_SHARE = 2**19, 2**26, 1 / 32
_budgets: dict[torch.device, int] = {}


def common_shape(*shapes: tuple[int, ...]) -> torch.Size:
    """The broadcast of `shapes`, or a ValueError. torch's own version first imports SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def free_bytes(device: torch.device) -> int:
    """The memory that torch can still have on a CUDA `device`, its own spare blocks included."""
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + spare


def chunk_rows(row_elements: int, device: torch.device, at_least: int = 1) -> int:
    """How many rows to take at once, when each needs a temporary of `row_elements` numbers."""
    if device.type == "cuda" and device not in _budgets:
        _budgets[device] = min(_MOST_GPU_ELEMENTS, int(_GPU_SHARE * free_bytes(device) / 8))
    return max(at_least, _budgets.get(device, _CPU_ELEMENTS) // max(row_elements, 1))


def map_rows(
    function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, rows: int
) -> tuple[Tensor, ...]:
    """Apply `function` to `points` [..., m, d], `rows` at a time, and join its [..., m] results.

    When a device runs out of memory the chunks are halved, for this call and for later ones.
    """
    total, start = points.shape[-2], 0
    # Filling one buffer matters: small results kept between the large temporaries would stop the
    # allocator from reusing them, and memory would grow with every chunk.
    results: tuple[Tensor, ...] = ()
    while True:
        try:
            parts = function(points if total <= rows else points[..., start : start + rows, :])
        except torch.OutOfMemoryError:
            if (rows := min(rows, total) // 2) == 0:
                raise
            if points.device in _budgets:
                _budgets[points.device] //= 2
            continue
        if total <= rows:
            return parts
        results = results or tuple(part.new_empty(*part.shape[:-1], total) for part in parts)
        for result, part in zip(results, parts, strict=True):
            result[..., start : start + rows] = part
        if (start := start + rows) >= total:
            return results
