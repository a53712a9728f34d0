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
from gpsample_kernels.distances import take_rows

_FAR = 1e12  # lengthscales away, where a masked sample is put
_FEWEST_IN_A_TREE, _MOST_INPUTS = 2000, 14  # an input counts if it has an eighth of the widest span
_FEWEST_POINTS = 64  # that repay the building of a tree


class _Trees(dict[int, tuple[Tensor, Any]]):
    """Each batch entry's k-d tree, by the address of its samples, which its views share."""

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
        """The search among the `x` [..., n, d] that `mask` keeps, in units of `lengthscale`."""
        x, lengthscale = x.detach(), lengthscale.detach()[..., None, :]
        centre = x.mean(-2, keepdim=True)
        z = (x - centre) / lengthscale
        z = (z if mask is None else z.where(mask[..., None], _FAR)).contiguous()
        return cls(count, centre, lengthscale, z, z[..., :0, :], {} if transformed() else _Trees())

    def extended(self, x: Tensor) -> "Neighbours":
        """This search, with the samples `x` [..., m, d] after the others."""
        z = self._scaled(x)
        return replace(self, later=torch.cat([self.later.expand(*z.shape[:-2], -1, -1), z], -2))

    def of(self, x: Tensor, count: int | None = None) -> Tensor:
        """The samples [..., m, count] that are nearest to `x` [..., m, d], the nearest first."""
        a, count, n = self._scaled(x), count or self.count, self.z.shape[-2]
        if transformed():
            z = torch.cat([self.z.expand(*self.later.shape[:-2], -1, -1), self.later], -2)
            return plain.squared(a, z, exact=False).topk(count, largest=False).indices
        rows = (self._by_tree if self._tree_pays(a) else self._by_force)(a, min(count, n))
        if (added := self.later.shape[-2]) == 0:
            return rows
        old, new = _gaps(a, self.z, rows), (a[..., None, :] - self.later[..., None, :, :])
        gaps = torch.cat([old, new.square().sum(-1)], -1)
        later = torch.arange(n, n + added, device=x.device).expand(*rows.shape[:-1], -1)
        return torch.cat([rows, later], -1).gather(-1, gaps.topk(count, largest=False).indices)

    def _scaled(self, x: Tensor) -> Tensor:
        a = (x.detach() - self.centre) / self.lengthscale
        return a.expand(*common_shape(a.shape[:-2], self.later.shape[:-2]), -1, -1)

    def _tree_pays(self, a: Tensor) -> bool:
        if a.device.type != "cpu" or self.z.shape[-2] < _FEWEST_IN_A_TREE or fused.interpreted():
            return False
        if self.trees:
            return True
        some = self.z[..., :: self.z.shape[-2] // 256, :]
        spans = some.abs().where(some < _FAR, 0).amax(-2)
        inputs = (8 * spans > spans.amax(-1, keepdim=True)).sum(-1).max()
        return a.shape[-2] >= _FEWEST_POINTS and int(inputs) <= _MOST_INPUTS

    def _by_tree(self, a: Tensor, count: int) -> Tensor:
        from scipy.spatial import KDTree  # slow to import

        z, rows = self.z.expand(*a.shape[:-2], -1, -1), np.empty((*a.shape[:-1], count), np.int64)
        for entry in np.ndindex(*a.shape[:-2]):  # each is large enough to be a chunk of its own
            if (key := (own := z[entry]).data_ptr()) not in self.trees:
                self.trees[key] = own, KDTree(own.numpy(), leafsize=48, balanced_tree=False)
            tree, workers = self.trees[key][1], torch.get_num_threads()
            found = tree.query(a[entry].numpy(), count, workers=workers)[1]
            rows[entry] = found.reshape(-1, count)
        return torch.from_numpy(rows)

    def _by_force(self, a: Tensor, count: int) -> Tensor:
        """The nearest lie in the `count` blocks that come nearest, so only those are sorted."""
        z, (n, dim) = self.z, self.z.shape[-2:]
        kernel = fused.kernel("block_minima", a)
        width = BLOCK if kernel else max(1, math.isqrt(n // (count * dim)))
        norm, within = z.square().sum(-1, keepdim=True), torch.arange(width, device=a.device)

        def minima(points: Tensor) -> Tensor:
            table = (z @ (-2 * points).mT).add_(norm)
            table = torch.nn.functional.pad(table, (0, 0, 0, -n % width), value=math.inf)
            return table.unflatten(-2, (-1, width)).amin(-2).mT

        def nearest(piece: slice) -> Tensor:
            points = a[..., piece, :]
            table = kernel(points, z) if kernel else minima(points)
            blocks = table.topk(min(count, table.shape[-1]), largest=False, sorted=False).indices
            rows = (blocks[..., None] * width + within).flatten(-2)
            gaps = _gaps(points, z, rows.clamp_max(n - 1)).masked_fill_(rows >= n, math.inf)
            return rows.gather(-1, gaps.topk(count, largest=False).indices)

        found = a.new_empty(*a.shape[:-1], count, dtype=torch.long)
        numbers = (n // width if kernel else n) + count * width * dim
        size = chunk_rows(a.shape[:-2].numel() * numbers, a.device, at_least=16)
        for piece, rows in in_pieces(nearest, a.shape[-2], size):
            found[..., piece, :] = rows
        return found


def _gaps(a: Tensor, z: Tensor, rows: Tensor) -> Tensor:
    """The squared distances [..., m, k] from each of `a` [..., m, d] to its own `rows` of `z`."""
    own = take_rows(z, rows.flatten(-2)).unflatten(-2, rows.shape[-2:])
    return own.sub_(a[..., None, :]).square_().sum(-1)
