"""Counter-based random numbers, with one independent stream per batch entry.

torch's generators hold one stream for a whole tensor, so an entry's numbers would depend on its
neighbours and on the device. Here each number is a SplitMix64 hash of the entry's key and its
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

_ALL_BITS = 2**64 - 1
_MANTISSA = 2**52 - 1  # the bits that become a float64
_NAMED = 2**62  # added to the hash of a label, so that it never equals a step's number
_FEW = 2**15  # numbers, up to which NumPy draws them

Integers = TypeVar("Integers", Tensor, NDArray[np.int64])


def _mix(z: Integers) -> Integers:
    """SplitMix64's hash of each of `z`."""
    for shift, multiplier in _ROUNDS:
        mixed = z >> shift
        mixed &= (1 << (64 - shift)) - 1  # turns the arithmetic shift into a logical one
        mixed ^= z
        mixed *= multiplier
        z = mixed
    return z


def _mix_one(z: int) -> int:
    """The hash of one Python integer, taken without its sign."""
    for shift, multiplier in _ROUNDS:
        z &= _ALL_BITS
        z = (z ^ (z >> shift)) * multiplier
    return z


class Stream:
    """Random numbers for a batch. The same stream always gives the same numbers: fork for more.

    The keys stay on the host, where forks and small draws cost the `device` nothing.
    """

    def __init__(self, key: Tensor | NDArray[np.int64], device: torch.device | None = None) -> None:
        if isinstance(key, Tensor):
            device = key.device
            key = key.cpu().numpy()
        self.device = device or torch.device("cpu")
        self._keys = key

    @classmethod
    def from_seeds(cls, seeds: Tensor) -> "Stream":
        """Return a stream for each of the integer `seeds` [...], on their device."""
        return cls(_mix(seeds.long() + _INCREMENT))

    @property
    def shape(self) -> torch.Size:
        """The shape of the batch."""
        return torch.Size(self._keys.shape)

    @property
    def key(self) -> Tensor:
        """The entries' keys [...], as int64 on the device."""
        return upload(torch.from_numpy(self._keys), self.device)

    def __getitem__(self, index: int | slice | Tensor | None) -> "Stream":
        """Return the streams of some entries."""
        if isinstance(index, Tensor):
            index = index.cpu()
        return Stream(torch.from_numpy(self._keys)[index].numpy(), self.device)

    def fork(self, label: int | str) -> "Stream":
        """Return an independent stream, named by a step number or a purpose."""
        number = zlib.crc32(label.encode()) + _NAMED if isinstance(label, str) else label
        if self._keys.size == 1:  # Python's integers are then faster than NumPy's
            key = _mix_one(_mix_one(self._keys.item() ^ number) + _INCREMENT)
            keys = np.array(key, np.uint64).view(np.int64)
        else:
            keys = _mix(_mix(self._keys.reshape(-1) ^ number) + _INCREMENT)
        return Stream(keys.reshape(self._keys.shape), self.device)

    def bits(self, *shape: int) -> Tensor:
        """Return integers [..., *shape], uniform on [0, 2⁵²)."""
        if self._is_few(shape):
            return upload(torch.from_numpy(self._bits_on_host(shape)), self.device)
        position = torch.arange(1, math.prod(shape) + 1, device=self.device)
        hashed = _mix(self.key[..., None] + position.mul_(_INCREMENT))
        return hashed.bitwise_and_(_MANTISSA).view(*self.shape, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """Return float64 [..., *shape], uniform on the open interval (0, 1)."""
        if self._is_few(shape):
            values = np.asarray((self._bits_on_host(shape) + 0.5) * 2.0**-52)
            return upload(torch.from_numpy(values), self.device)
        return self.bits(*shape).double().add_(0.5).mul_(2.0**-52)

    def normal(self, *shape: int) -> Tensor:
        """Return float64 [..., *shape], standard normal."""
        return torch.special.ndtri(self.uniform(*shape))

    def _is_few(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) * self._keys.size <= _FEW

    def _bits_on_host(self, shape: tuple[int, ...]) -> NDArray[np.int64]:
        """The `bits` from NumPy, whose calls cost a fifth of torch's."""
        position = np.arange(1, math.prod(shape) + 1)
        hashed = _mix(self._keys[..., None] + position * _INCREMENT)
        return (hashed & _MANTISSA).reshape((*self._keys.shape, *shape))
