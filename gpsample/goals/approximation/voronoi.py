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

_FEWEST_POINTS = 10_000
_GROWTH = 1.25  # of the number of points, whenever more are needed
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
        """Return what to add [b, n] to the volume of each sample's cell."""
        return torch.zeros_like(scene.y)

    def propose(self, scene: Scene, count: int) -> Tensor:
        merit = self.merit(scene)
        x, cells = self._cells(scene, count)
        usable = scene.promising(x)
        # The sample of a cell that holds no point may still be a good one, in a very small cell.
        merit = merit * (scene.observed.feasible | (cells.volumes(usable) > 0))

        sites = scene.taken
        total = sites.shape[-2] + count
        while (missing := total - sites.shape[-2]) > 0:  # again only if there are too few cells
            cells = tessellate(x, sites, cells)
            rank = cells.volumes(usable)
            rank[:, : merit.shape[-1]] += merit
            chosen = rank.topk(min(missing, cells.sites)).indices
            widest = _widest(x, cells, usable, chosen)
            sites = torch.cat([sites, _far_ends(scene, sites, chosen, widest)], -2)
        return sites[:, -count:]

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        """Return the rank [b, m] of the cell that each of `x` [b, m, d] lies in."""
        points, cells = self._cells(scene, 1)
        rank = cells.volumes(scene.promising(points)) + self.merit(scene)
        return rank.gather(-1, nearest_index(x, scene.observed.x))

    def _cells(self, scene: Scene, count: int) -> tuple[Tensor, Cells]:
        """Uniform points [b, m, d], and the samples' cells. They last until more are needed."""
        wanted = self.points * (scene.taken.shape[-2] + count) / _FEWEST_POINTS
        growths = max(0, math.ceil(math.log(wanted, _GROWTH)))
        size = round(_FEWEST_POINTS * _GROWTH**growths)
        x, earlier = cached(scene, "cells") or (None, None)
        if x is None or x.shape[-2] != size:
            x = scene.allowed.sample(size, scene.lasting.fork(size))
            earlier = None
        cells = tessellate(x, scene.observed.x, earlier)
        scene.cache["cells"] = scene.observed.x, (x, cells)
        return x, cells


def cached(scene: Scene, name: str) -> Any:
    """Return what an earlier step cached under `name`, if its samples are still the first ones."""
    if name not in scene.cache:
        return None
    samples, value = scene.cache[name]
    return value if torch.equal(samples, scene.observed.x[:, : samples.shape[1]]) else None


def _widest(x: Tensor, cells: Cells, usable: Tensor, chosen: Tensor) -> Tensor:
    """Those of `x` [b, m, d] with the widest gaps, the `chosen` [b, q] cells' own first."""
    is_chosen = cells.owner.new_zeros(len(x), cells.sites).scatter_(-1, chosen, 1)
    # An arctangent is under 2, so being in a chosen cell outweighs any gap.
    rank = (cells.gap.atan() + 2 * is_chosen.gather(-1, cells.owner)) * usable
    return take_rows(x, rank.topk(min(_AROUND * chosen.shape[-1], x.shape[-2])).indices)


def _far_ends(scene: Scene, sites: Tensor, chosen: Tensor, x: Tensor) -> Tensor:
    """For each of the `chosen` [b, q] cells, its point [b, q, d] farthest from all others.

    It is one of `x` [b, m, d], or of further points drawn around the cell's site.
    """
    near = _around(scene, sites, chosen)
    x = torch.cat([x, scene.allowed.or_else(near, x[:, :1])], -2)
    owner = nearest_index(x, sites)
    gap = (x - take_rows(sites, owner)).norm(dim=-1) * scene.promising(x)
    picks = []
    for cell in chosen.split(1, -1):
        gap_in_cell = gap * (owner == cell)
        # A cell with no usable point passes its turn to the widest gap.
        score = gap_in_cell.where(gap_in_cell.any(-1, keepdim=True), gap)
        pick = take_rows(x, score.argmax(-1, keepdim=True))
        picks.append(pick)
        # Adjacent cells often share their farthest corner.
        gap = gap.minimum(torch.linalg.vector_norm(x - pick, dim=-1))
    return torch.cat(picks, -2)


def _around(scene: Scene, sites: Tensor, chosen: Tensor) -> Tensor:
    """Random points [b, m, d] around each of the `chosen` sites, as far out as its neighbours."""
    centres = take_rows(sites, chosen)
    count, dim = centres.shape[-2:]
    neighbours = min(sites.shape[-2], 2 * dim + 1)
    radius = kth_least(squared_distances(centres, sites), neighbours).clamp_min(1e-12).sqrt()
    stream = scene.stream.fork("around").fork(sites.shape[-2])
    steps = stream.normal(count, _AROUND, dim) * (0.6 * radius / dim**0.5)[..., None, None]
    x = (centres[:, :, None] + steps).flatten(1, 2)
    mirrored = 1 - (x % 2 - 1).abs()  # at the faces of the cube
    return scene.rules.space.snap(mirrored)
