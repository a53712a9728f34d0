"""Ranking the samples' Voronoi cells, which needs no model (Crombecq et al. 2011)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample import options
from gpsample.strategies.scene import Scene, Strategy
from gpsample_kernels import lola
from gpsample_kernels.distances import take_rows
from gpsample_kernels.voronoi import tessellate

_ROUNDING = 1e-8  # a misfit below this share of the output's range is none
_FEWEST_POINTS = 2000


@dataclass(frozen=True)
class Voronoi(Strategy):
    """Sample the far end of the largest Voronoi cells, at most once in each.

    Args:
        points: How many random points for each sample estimate the cells.
    """

    points: int = 100

    def __post_init__(self) -> None:
        options.whole(self.points, "points")

    def merit(self, scene: Scene) -> Tensor:
        """What to add to the volume of each sample's cell, as [b, n]."""
        return torch.zeros_like(scene.observed.outputs[0])

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        sites, merit = scene.taken, self.merit(scene)
        total = sites.shape[-2] + count
        x = scene.candidates(max(self.points * total, _FEWEST_POINTS))
        usable = scene.promising(x)
        while (left := total - sites.shape[-2]) > 0:  # again only if there are too few cells
            owner, gap, volume = tessellate(x, sites, usable)
            rank = volume + torch.nn.functional.pad(merit, (0, sites.shape[-2] - merit.shape[-1]))
            cells = rank.where(volume > 0, -1).topk(min(left, sites.shape[-2])).indices
            picks = _far_ends(x, owner, gap * usable, cells)
            sites = torch.cat([sites, picks], -2)
        return sites[:, -count:]


@dataclass(frozen=True)
class LolaVoronoi(Voronoi):
    """Like `voronoi`, with each cell's share of the nonlinearity added to its volume.

    With several outputs, a cell has the largest of its shares.
    """

    def merit(self, scene: Scene) -> Tensor:
        """Each sample's share [b, n] of the misfit of local planes."""
        x, outputs, _ = scene.observed
        succeeded = outputs[0].isfinite()
        members = _neighbours(scene, succeeded)
        _, misfit = lola.residuals(x, outputs.nan_to_num(0).movedim(0, -1), members)
        size = (
            scene.squares(misfit.movedim(-1, 0).flatten(2)).sqrt().unflatten(2, members.shape[1:])
        )
        nonlinearity = (size * (size > _ROUNDING)).sum(-1) * succeeded
        return (nonlinearity / nonlinearity.sum(-1, keepdim=True)).nan_to_num(0).amax(0)


def _neighbours(scene: Scene, usable: Tensor) -> Tensor:
    """The samples' neighbours [b, n, 2d], updated from the last step's if those samples remain."""
    memory, x, earlier = scene.memory, scene.observed.x, None
    if "seen" in memory and torch.equal(memory["seen"], x[:, : memory["seen"].shape[1]]):
        earlier = lola.Neighbourhoods(memory["members"], memory["reach"])
    found = lola.neighbourhoods(x, usable, earlier)
    memory.update(seen=x, **found._asdict())
    return found.members


def _far_ends(x: Tensor, owner: Tensor, gap: Tensor, cells: Tensor) -> Tensor:
    """For each of `cells` [b, q], its point of `x` [b, m, d] that has the largest `gap` [b, m].

    Adjacent cells often share their farthest corner, so each pick shortens the gaps for the next.
    """
    chosen = torch.zeros_like(owner, dtype=torch.bool).scatter_(-1, cells, True).gather(-1, owner)
    rows = (
        (gap + 2 * gap.amax() * (chosen & (gap > 0)))
        .topk(min(int(chosen.sum(-1).max()) + _FEWEST_POINTS, x.shape[-2]))
        .indices
    )
    x, owner, gap = take_rows(x, rows), owner.gather(-1, rows), gap.gather(-1, rows)
    picks = []
    for cell in cells.split(1, -1):
        own = gap * (owner == cell)
        # A cell with no usable point passes its turn to the widest gap anywhere.
        picks.append(take_rows(x, own.where(own.any(-1, True), gap).argmax(-1, keepdim=True)))
        gap = gap.minimum(torch.linalg.vector_norm(x - picks[-1], dim=-1))
    return torch.cat(picks, -2)
