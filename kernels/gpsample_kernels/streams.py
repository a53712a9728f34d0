"""Counter-based random numbers, with one independent stream per batch entry.

torch's generators hold one stream for a whole tensor, so an entry's numbers would depend on its
neighbours and on the device. Here each number is a SplitMix64 hash of the entry's key and its
position, which also leaves no state to carry or store.
"""

import math
import zlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample_kernels.autodiff import transformed
from gpsample_kernels.loops import hashes
from gpsample_kernels.loops.hashes import INCREMENT, MANTISSA
from gpsample_kernels.transfers import upload

_ALL_BITS = 2**64 - 1
_NAMED = 2**62  # added to the hash of a label, so that it never equals a step's number
_FEW = 2**15  # numbers, up to which the host draws them for a GPU
_CPU = torch.device("cpu")

_mix: Any = hashes.mix


class Stream:
    """Random numbers for a batch. The same stream always gives the same numbers: fork for more.

    The keys stay on the host, where forks and small draws cost the `device` nothing.
    """

    def __init__(self, key: Tensor | NDArray[np.int64], device: torch.device | None = None) -> None:
        if isinstance(key, Tensor):
            device = key.device
            key = key.cpu().numpy()
        self.device = device or _CPU
        self._keys = key

    @classmethod
    def from_seeds(cls, seeds: Tensor) -> "Stream":
        """Return a stream for each of the integer `seeds` [...], on their device."""
        return cls(_mix(seeds.long() + INCREMENT))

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
            key = _mix(_mix(self._keys.item() ^ number) + INCREMENT)
            keys = np.array(key & _ALL_BITS, np.uint64).view(np.int64)
        else:
            keys = _mix(_mix(self._keys.reshape(-1) ^ number) + INCREMENT)
        return Stream(keys.reshape(self._keys.shape), self.device)

    def split(self, count: int) -> "Stream":
        """Return `count` independent streams for each of b entries, as [b·count]."""
        keys = np.stack([self.fork("split").fork(part)._keys for part in range(count)], -1)
        return Stream(keys.reshape(-1), self.device)

    def bits(self, *shape: int) -> Tensor:
        """Return integers [..., *shape], uniform on [0, 2⁵²)."""
        position = torch.arange(1, math.prod(shape) + 1, device=self.device)
        hashed = _mix(self.key[..., None] + position.mul_(INCREMENT))
        return hashed.bitwise_and_(MANTISSA).view((*self.shape, *shape))

    def uniform(self, *shape: int) -> Tensor:
        """Return float64 [..., *shape], uniform on the open interval (0, 1)."""
        entries = self._keys.size
        count = math.prod(shape)
        if transformed() or (self.device != _CPU and entries * count > _FEW):
            return self.bits(*shape).double().add_(0.5).mul_(2.0**-52)
        values = torch.empty((*self._keys.shape, *shape), dtype=torch.float64, device=_CPU)
        keys = torch.from_numpy(self._keys).contiguous()
        hashes.uniform(entries, keys, count, values, work=entries * count)
        return values if self.device == _CPU else upload(values, self.device)

    def normal(self, *shape: int) -> Tensor:
        """Return float64 [..., *shape], standard normal."""
        uniform = self.uniform(*shape)
        return torch.special.ndtri(uniform) if transformed() else _normal_quantile_(uniform)

    def sparse_normal(self, *shape: int, share: float) -> Tensor:
        """Return float64 [..., *shape], standard normal with the chance `share`, and else 0."""
        # One uniform number decides both, as it is uniform again among those below the share.
        levels = self.uniform(*shape).div_(share)
        if not levels.is_cpu:
            return _normal_quantile_(levels.masked_fill_(levels >= 1, 0.5))
        places = (levels.view(-1) < 1).nonzero()[:, 0]
        values = _normal_quantile_(levels.view(-1)[places])
        levels.zero_().view(-1)[places] = values
        return levels


def _normal_quantile_(levels: Tensor) -> Tensor:
    return torch.special.ndtri(levels, out=levels)
