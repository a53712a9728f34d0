"""The seeds that a user gives to the engine's functions."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU, InputError

Seeds: TypeAlias = int | Sequence[Any] | NDArray[Any] | Tensor
"""One whole number of at least 0, or an array of them."""


def read_seeds(seed: Seeds) -> Tensor:
    """Return `seed` as checked integers [...]. A tensor keeps its device."""
    try:
        seeds = seed if isinstance(seed, Tensor) else torch.tensor(np.array(seed), device=CPU)
    except (TypeError, ValueError):
        raise _not_seeds(seed) from None
    if seeds.is_floating_point() or seeds.is_complex() or seeds.dtype == torch.bool:
        raise _not_seeds(seed)
    seeds = seeds.long()
    if seeds.numel() == 0 or (seeds < 0).any():
        raise _not_seeds(seed)
    return seeds


def seeds_for(seed: Seeds, batch: torch.Size, device: torch.device) -> Tensor:
    """Return a seed [b] for each entry of the flattened `batch`.

    One number s stands for s, s + 1, …, so that no two entries share their random numbers.
    """
    seeds = read_seeds(seed).to(device)
    if seeds.ndim == 0:
        return seeds + torch.arange(batch.numel(), device=device)
    if seeds.shape != batch:
        raise InputError(
            f"seed must be one number, or one for each batch entry as {list(batch)}, not shape "
            f"{list(seeds.shape)}."
        )
    return seeds.flatten()


def _not_seeds(given: Any) -> InputError:
    return InputError(
        f"seed must be a whole number in [0, 2⁶³), or an array of them, not {given!r:.80}."
    )
