"""Counter-based random numbers, with one independent stream per batch entry.

torch's generators hold one stream for a whole tensor, so an entry's numbers would depend on its
neighbours and on the device. Here each number is a SplitMix64 hash of the entry's key and its own
position, which also leaves no state to carry or store.
"""

import math
import zlib
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample_kernels.transfers import upload

# SplitMix64's constants, as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))
_ALL_BITS, _FEW = 2**64 - 1, 2**15

Integers = TypeVar("Integers", Tensor, NDArray[np.int64])


def _mix(z: Integers) -> Integers:
    for shift, multiplier in _ROUNDS:
        mixed = z >> shift
        mixed &= (1 << (64 - shift)) - 1  # turns the arithmetic shift into a logical one
        mixed ^= z
        mixed *= multiplier
        z = mixed
    return z


def _mix_one(z: int) -> int:
    """The same for one Python integer, taken without its sign."""
    for shift, multiplier in _ROUNDS:
        z &= _ALL_BITS
        z = (z ^ (z >> shift)) * multiplier
    return z


class Stream:
    """Random numbers for a batch. The same stream always gives the same numbers: fork for more.

    The keys stay on the host, where forks and small draws cost the `device` nothing.
    """

    def __init__(self, key: Tensor | NDArray[np.int64], device: torch.device | None = None) -> None:
        self.device = key.device if isinstance(key, Tensor) else device or torch.device("cpu")
        self._keys = key.cpu().numpy() if isinstance(key, Tensor) else key

    @classmethod
    def from_seeds(cls, seeds: Tensor) -> "Stream":
        """A stream for each of the integer `seeds` [...], on their device."""
        return cls(_mix(seeds.long() + _INCREMENT))

    @property
    def shape(self) -> torch.Size:
        """That of the batch."""
        return torch.Size(self._keys.shape)

    @property
    def key(self) -> Tensor:
        """The entries' keys [...], as int64 on the device."""
        return upload(torch.from_numpy(self._keys), self.device)

    def __getitem__(self, index: int | slice | Tensor | None) -> "Stream":
        """The streams of some entries."""
        own = index.cpu() if isinstance(index, Tensor) else index
        return Stream(torch.from_numpy(self._keys)[own].numpy(), self.device)

    def fork(self, label: int | str) -> "Stream":
        """An independent stream, named by a step number or a purpose."""
        number = zlib.crc32(label.encode()) + 2**62 if isinstance(label, str) else label
        if self._keys.size == 1:
            one = _mix_one(_mix_one(self._keys.item() ^ number) + _INCREMENT)
            keys = np.array(one, np.uint64).view(np.int64)
        else:
            keys = _mix(_mix(self._keys.reshape(-1) ^ number) + _INCREMENT)
        return Stream(keys.reshape(self._keys.shape), self.device)

    def bits(self, *shape: int) -> Tensor:
        """Integers [..., *shape], uniform on [0, 2⁵²)."""
        if (small := self._on_host(shape)) is not None:
            return upload(torch.from_numpy(small), self.device)
        position = torch.arange(1, math.prod(shape) + 1, device=self.device)
        hashed = _mix(self.key[..., None] + position.mul_(_INCREMENT))
        return hashed.bitwise_and_(2**52 - 1).view(*self.shape, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """float64 [..., *shape], uniform on the open interval (0, 1)."""
        if (small := self._on_host(shape)) is not None:
            return upload(torch.from_numpy(np.asarray((small + 0.5) * 2.0**-52)), self.device)
        return self.bits(*shape).double().add_(0.5).mul_(2.0**-52)

    def normal(self, *shape: int) -> Tensor:
        """float64 [..., *shape], standard normal."""
        return torch.special.ndtri(self.uniform(*shape))

    def _on_host(self, shape: tuple[int, ...]) -> NDArray[np.int64] | None:
        """The `bits` from NumPy, whose calls cost a fifth of torch's; None if they are many."""
        if (count := math.prod(shape)) * self._keys.size > _FEW:
            return None
        hashed = _mix(self._keys[..., None] + np.arange(1, count + 1) * _INCREMENT)
        return (hashed & (2**52 - 1)).reshape((*self._keys.shape, *shape))
