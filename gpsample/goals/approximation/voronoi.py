"""Ranking the samples' Voronoi cells, which needs no model (Crombecq et al. 2011)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Count
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels.distances import nearest_index, squared_distances, take_rows
from gpsample_kernels.repeatable import kth_least
from gpsample_kernels.voronoi import Cells, tessellate

_FEWEST_POINTS, _GROWTH = 10_000, 1.25
_AROUND = 200  # further points near each chosen sample, which find the end of even a tiny cell


@dataclass(frozen=True)
class Voronoi(Strategy):
    """Sample the far end of the largest Voronoi cells, at most once in each.

    Args:
        points: How many random points for each sample estimate the volumes; 10,000 at least.
    """

    points: Count = 10
    needs_model = False

    def merit(self, scene: Scene) -> Tensor:
        """What to add to the volume of each sample's cell, as [b, n]."""
        return torch.zeros_like(scene.y)

    def propose(self, scene: Scene, count: int) -> Tensor:
        sites, merit, (x, cells) = scene.taken, self.merit(scene), self._cells(scene, count)
        usable, total = scene.promising(x), sites.shape[-2] + count
        # The sample of a cell that holds no point may still be a good one, in a very small cell.
        merit = merit * (scene.observed.feasible | (cells.volumes(usable) > 0))
        while (left := total - sites.shape[-2]) > 0:  # again only if there are too few cells
            cells = tessellate(x, sites, cells)
            rank = cells.volumes(usable)
            rank[:, : merit.shape[-1]] += merit
            chosen = rank.topk(min(left, cells.sites)).indices
            widest = _widest(x, cells, usable, chosen)
            sites = torch.cat([sites, _far_ends(scene, sites, chosen, widest)], -2)
        return sites[:, -count:]

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        """The rank [b, m] of the cell that each of `x` [b, m, d] lies in."""
        points, cells = self._cells(scene, 1)
        rank = cells.volumes(scene.promising(points)) + self.merit(scene)
        return rank.gather(-1, nearest_index(x, scene.observed.x))

    def _cells(self, scene: Scene, count: int) -> tuple[Tensor, Cells]:
        """Uniform points [b, m, d], and the samples' cells. They last until more are needed."""
        wanted = self.points * (scene.taken.shape[-2] + count) / _FEWEST_POINTS
        size = round(_FEWEST_POINTS * _GROWTH ** max(0, math.ceil(math.log(wanted, _GROWTH))))
        x, earlier = cached(scene, "cells") or (None, None)
        if x is None or x.shape[-2] != size:
            x, earlier = scene.allowed.sample(size, scene.lasting.fork(size)), None
        cells = tessellate(x, scene.observed.x, earlier)
        scene.cache["cells"] = scene.observed.x, (x, cells)
        return x, cells


def cached(scene: Scene, name: str) -> Any:
    """What an earlier step cached under `name`, if its samples are still the first ones."""
    seen, value = scene.cache.get(name, (None, None))
    fits = seen is not None and torch.equal(seen, scene.observed.x[:, : seen.shape[1]])
    return value if fits else None


def _widest(x: Tensor, cells: Cells, usable: Tensor, chosen: Tensor) -> Tensor:
    """Those of `x` [b, m, d] with the widest gaps, the `chosen` [b, q] cells' own first."""
    marked = cells.owner.new_zeros(len(x), cells.sites).scatter_(-1, chosen, 1)
    rank = (cells.gap.atan() + 2 * marked.gather(-1, cells.owner)) * usable
    return take_rows(x, rank.topk(min(_AROUND * chosen.shape[-1], x.shape[-2])).indices)


def _far_ends(scene: Scene, sites: Tensor, chosen: Tensor, x: Tensor) -> Tensor:
    """For each of the `chosen` [b, q] cells, its point [b, q, d] farthest from all others.

    It is one of `x` [b, m, d], or of further points drawn around the cell's site.
    """
    centres, stream = take_rows(sites, chosen), scene.stream.fork("around").fork(sites.shape[-2])
    (count, dim), few = centres.shape[-2:], min(sites.shape[-2], 2 * sites.shape[-1] + 1)
    size = kth_least(squared_distances(centres, sites), few).clamp_min(1e-12).sqrt()
    steps = stream.normal(count, _AROUND, dim) * (0.6 * size / dim**0.5)[..., None, None]
    near = 1 - ((centres[:, :, None] + steps).flatten(1, 2) % 2 - 1).abs()  # mirrored at the faces
    x = torch.cat([x, scene.allowed.or_else(scene.rules.space.snap(near), x[:, :1])], -2)
    owner = nearest_index(x, sites)
    gap, picks = (x - take_rows(sites, owner)).norm(dim=-1) * scene.promising(x), []
    for cell in chosen.split(1, -1):
        own = gap * (owner == cell)
        # A cell with no usable point passes its turn to the widest gap.
        picks.append(take_rows(x, own.where(own.any(-1, True), gap).argmax(-1, keepdim=True)))
        # Adjacent cells often share their farthest corner.
        gap = gap.minimum(torch.linalg.vector_norm(x - picks[-1], dim=-1))
    return torch.cat(picks, -2)
