"""Counter-based random numbers, with one independent stream per batch entry.

torch's generators hold one stream for a whole tensor, so an entry's numbers would depend on its
neighbours and on the device. Here each number is a SplitMix64 hash of the entry's key and its own
position, which also leaves no state to carry or store.
"""

import math
import zlib
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# SplitMix64's constants, as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))

Integers = TypeVar("Integers", Tensor, NDArray[np.int64])


def _mix(z: Integers) -> Integers:
    for shift, multiplier in _ROUNDS:
        mixed = z >> shift
        mixed &= (1 << (64 - shift)) - 1  # turns the arithmetic shift into a logical one
        mixed ^= z
        mixed *= multiplier
        z = mixed
    return z


@dataclass(frozen=True, eq=False)
class Stream:
    """Random numbers for a batch. The same stream always gives the same numbers: fork for more."""

    key: Tensor  # int64 [...]

    @classmethod
    def from_seeds(cls, seeds: Tensor) -> "Stream":
        """A stream for each of the integer `seeds` [...], on their device."""
        return cls(_mix(seeds.long() + _INCREMENT))

    def __getitem__(self, index: int | slice | Tensor | None) -> "Stream":
        """The streams of some entries."""
        return Stream(self.key[index])

    def fork(self, label: int | str) -> "Stream":
        """An independent stream, named by a step number or a purpose."""
        number = zlib.crc32(label.encode()) + 2**62 if isinstance(label, str) else label
        if not self.key.is_cpu:
            return Stream(_mix(_mix(self.key ^ number) + _INCREMENT))
        # A step forks often, and NumPy's calls cost a fifth of torch's.
        key = _mix(_mix(self.key.numpy().reshape(-1) ^ number) + _INCREMENT)
        return Stream(torch.from_numpy(key.reshape(self.key.shape)))

    def bits(self, *shape: int) -> Tensor:
        """Integers [..., *shape], uniform on [0, 2⁵²)."""
        position = torch.arange(1, math.prod(shape) + 1, device=self.key.device)
        hashed = _mix(self.key[..., None] + position.mul_(_INCREMENT))
        return hashed.bitwise_and_(2**52 - 1).view(*self.key.shape, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """float64 [..., *shape], uniform on the open interval (0, 1)."""
        return self.bits(*shape).double().add_(0.5).mul_(2.0**-52)

    def normal(self, *shape: int) -> Tensor:
        """float64 [..., *shape], standard normal."""
        return torch.special.ndtri(self.uniform(*shape))
