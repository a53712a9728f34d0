"""The nearest few of many samples, for each of many points."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels import fused, plain
from gpsample_kernels.autodiff import transformed
from gpsample_kernels.chunks import BLOCK, chunk_rows, common_shape, in_pieces
from gpsample_kernels.distances import take_groups

_FAR = 1e12  # lengthscales away, where a masked sample is put

# When a k-d tree repays its building.
_FEWEST_SAMPLES = 2000
_FEWEST_POINTS = 64
_MOST_INPUTS = 14  # of which one counts if it has an eighth of the widest span


class _Trees(dict[int, tuple[Tensor, Any]]):
    """Each batch entry's samples and k-d tree, by the samples' address, which their views share.

    An address means nothing in another process, so a pickle of this is empty.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Trees, ()


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Finds the `count` samples nearest to a point, in lengthscales. Masked ones come last."""

    count: int
    centre: Tensor  # [..., 1, d]
    lengthscale: Tensor  # [..., 1, d]
    z: Tensor  # [..., n, d]: the samples, in lengthscales from the centre
    later: Tensor  # [..., l, d]: the same for those added since, which no tree holds
    trees: dict[int, tuple[Tensor, Any]] = field(default_factory=_Trees)

    @classmethod
    def among(cls, x: Tensor, mask: Tensor | None, lengthscale: Tensor, count: int) -> "Neighbours":
        """Return the search among those `x` [..., n, d] where `mask` holds, by `lengthscale`."""
        x = x.detach()
        lengthscale = lengthscale.detach()[..., None, :]
        centre = x.mean(-2, keepdim=True)
        z = (x - centre) / lengthscale
        if mask is not None:
            z = z.where(mask[..., None], _FAR)
        z = z.contiguous()
        return cls(
            count=count,
            centre=centre,
            lengthscale=lengthscale,
            z=z,
            later=z[..., :0, :],
            trees={} if transformed() else _Trees(),
        )

    def extended(self, x: Tensor) -> "Neighbours":
        """Return this search, with the samples `x` [..., m, d] after the others."""
        z = self._scaled(x)
        return replace(self, later=torch.cat([self.later.expand(*z.shape[:-2], -1, -1), z], -2))

    def of(self, x: Tensor, count: int | None = None) -> Tensor:
        """Return the rows [..., m, count] of the samples nearest to `x` [..., m, d], in order."""
        a = self._scaled(x)
        count = count or self.count
        if transformed():
            z = torch.cat([self.z.expand(*self.later.shape[:-2], -1, -1), self.later], -2)
            return plain.squared(a, z, exact=False).topk(count, largest=False).indices
        search = self._by_tree if self._tree_pays(a) else self._by_brute_force
        rows = search(a, min(count, self.z.shape[-2]))
        return self._with_later(a, rows, count) if self.later.shape[-2] else rows

    def _scaled(self, x: Tensor) -> Tensor:
        a = (x.detach() - self.centre) / self.lengthscale
        return a.expand(*common_shape(a.shape[:-2], self.later.shape[:-2]), -1, -1)

    def _with_later(self, a: Tensor, rows: Tensor, count: int) -> Tensor:
        """The `count` nearest among the `rows` of the first samples and all the later ones."""
        n = self.z.shape[-2]
        to_later = (a[..., None, :] - self.later[..., None, :, :]).square().sum(-1)
        squared = torch.cat([_squared_to_rows(a, self.z, rows), to_later], -1)
        later_rows = torch.arange(n, n + self.later.shape[-2], device=a.device)
        all_rows = torch.cat([rows, later_rows.expand(*rows.shape[:-1], -1)], -1)
        return all_rows.gather(-1, squared.topk(count, largest=False).indices)

    def _tree_pays(self, a: Tensor) -> bool:
        n = self.z.shape[-2]
        if a.device.type != "cpu" or n < _FEWEST_SAMPLES or fused.interpreted():
            return False
        if self.trees:
            return True
        subset = self.z[..., :: n // 256, :]
        spans = subset.abs().where(subset < _FAR, 0).amax(-2)
        wide_inputs = (8 * spans > spans.amax(-1, keepdim=True)).sum(-1).max()
        return a.shape[-2] >= _FEWEST_POINTS and int(wide_inputs) <= _MOST_INPUTS

    def _by_tree(self, a: Tensor, count: int) -> Tensor:
        z = self.z.expand(*a.shape[:-2], -1, -1)
        rows = np.empty((*a.shape[:-1], count), np.int64)
        for entry in np.ndindex(*a.shape[:-2]):  # each is large enough to be a chunk by itself
            tree = self._tree_of(z[entry])
            _, nearest = tree.query(a[entry].numpy(), count, workers=torch.get_num_threads())
            rows[entry] = nearest.reshape(-1, count)
        return torch.from_numpy(rows)

    def _tree_of(self, samples: Tensor) -> Any:
        from scipy.spatial import KDTree  # slow to import

        address = samples.data_ptr()
        if address not in self.trees:
            tree = KDTree(samples.numpy(), leafsize=48, balanced_tree=False)
            self.trees[address] = samples, tree
        return self.trees[address][1]

    def _by_brute_force(self, a: Tensor, count: int) -> Tensor:
        """The nearest lie in the `count` blocks that come nearest, so only those are sorted."""
        z = self.z
        n, dim = z.shape[-2:]
        fused_minima = fused.kernel("block_minima", a)
        width = BLOCK if fused_minima else max(1, math.isqrt(n // (count * dim)))
        norm = z.square().sum(-1, keepdim=True)
        offsets = torch.arange(width, device=a.device)

        def block_minima(points: Tensor) -> Tensor:
            if fused_minima:
                return fused_minima(points, z)
            table = (z @ (-2 * points).mT).add_(norm)
            table = torch.nn.functional.pad(table, (0, 0, 0, -n % width), value=math.inf)
            return table.unflatten(-2, (-1, width)).amin(-2).mT

        def nearest(piece: slice) -> Tensor:
            points = a[..., piece, :]
            table = block_minima(points)
            blocks = table.topk(min(count, table.shape[-1]), largest=False, sorted=False).indices
            rows = (blocks[..., None] * width + offsets).flatten(-2)
            squared = _squared_to_rows(points, z, rows.clamp_max(n - 1))
            squared.masked_fill_(rows >= n, math.inf)
            return rows.gather(-1, squared.topk(count, largest=False).indices)

        result = a.new_empty(*a.shape[:-1], count, dtype=torch.long)
        numbers_per_point = (n // width if fused_minima else n) + count * width * dim
        size = chunk_rows(a.shape[:-2].numel() * numbers_per_point, a.device, at_least=16)
        for piece, rows in in_pieces(nearest, a.shape[-2], size):
            result[..., piece, :] = rows
        return result


def _squared_to_rows(a: Tensor, z: Tensor, rows: Tensor) -> Tensor:
    """The squared distances [..., m, k] from each of `a` [..., m, d] to its `rows` of `z`."""
    return take_groups(z, rows).sub_(a[..., None, :]).square_().sum(-1)
