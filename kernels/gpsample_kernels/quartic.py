"""A small problem on which an optimiser's rounds on a GPU are compared with those on the host."""

from typing import Any

import torch
from torch import Tensor

from gpsample_kernels.streams import Stream

_RIVALS = 4


class Quartic:
    """A bowl in `size` variables, whose centre lies outside the unit cube in some of them."""

    def __init__(self, size: int, device: torch.device) -> None:
        self._stream = Stream.from_seeds(torch.zeros((), dtype=torch.long, device=device))
        self._centre = 3 * self._stream.fork("centre").uniform(size) - 1

    def __call__(self, x: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value [e] and the gradient [e, p] at `x` [e, p]."""
        offset = x - self._centre
        return (offset**4 + offset**2).sum(-1), 4 * offset**3 + 2 * offset

    def with_curvature(self, x: Tensor, entries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the same, and the curvature [e, p, p]."""
        value, gradient = self(x, entries)
        return value, gradient, torch.diag_embed(12 * (x - self._centre) ** 2 + 2)

    def search(self, starts: int) -> dict[str, Any]:
        """Return the settings of a short race among so many `starts`, in the unit cube."""
        return {
            "start": self._stream.uniform(starts // _RIVALS, _RIVALS, len(self._centre)),
            "low": torch.zeros_like(self._centre),
            "high": torch.ones_like(self._centre),
            "tolerance": 1e-12,
            "reach": 0.3,
            "race": 0.1,
            "rounds": 5,
        }
