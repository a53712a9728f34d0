"""Splitting work into pieces that bound memory."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# A CPU is fastest on temporaries that stay in its cache; a GPU needs large ones to be busy.
_CPU_ELEMENTS = 2**19
_GPU_ELEMENTS = 2**25


def common_shape(*shapes: tuple[int, ...]) -> torch.Size:
    """The broadcast of `shapes`, or a ValueError. torch's own version first imports SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def chunk_rows(row_elements: int, device: torch.device, at_least: int = 1) -> int:
    """How many rows to take at once, when each needs a temporary of `row_elements` numbers."""
    budget = _CPU_ELEMENTS if device.type == "cpu" else _GPU_ELEMENTS
    return max(at_least, budget // max(row_elements, 1))


def map_rows(
    function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, rows: int
) -> tuple[Tensor, ...]:
    """Apply `function` to `points` [..., m, d], `rows` at a time, and join its [..., m] results."""
    total = points.shape[-2]
    if total <= rows:
        return function(points)
    # Filling one buffer matters: small results kept between the large temporaries would stop the
    # allocator from reusing them, and memory would grow with every chunk.
    results: tuple[Tensor, ...] = ()
    for start in range(0, total, rows):
        parts = function(points[..., start : start + rows, :])
        results = results or tuple(part.new_empty(*part.shape[:-1], total) for part in parts)
        for result, part in zip(results, parts, strict=True):
            result[..., start : start + rows] = part
    return results
