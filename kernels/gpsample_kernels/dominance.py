"""Pareto dominance for b sets of points at once, in g objectives that are all minimised."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.chunks import chunk_rows, map_rows


def nondominated(values: Tensor, counted: Tensor) -> Tensor:
    """[b, n], true for the `counted` [b, n] of `values` [g, b, n] that no other one dominates.

    Of equal points, only the first is true.
    """
    values = values.where(counted, torch.inf)
    order = torch.ones_like(values[:1]).cumsum(-1)

    def beaten(chunk: Tensor) -> tuple[Tensor]:
        own, others = chunk.movedim(-1, 0)[..., None], values[:, :, None]
        ahead = (others < own[:-1]).any(0) | (order[0, :, None] < own[-1])
        return (((others <= own[:-1]).all(0) & ahead).any(-1),)

    rows = chunk_rows(values.numel(), values.device)
    return counted & ~map_rows(beaten, torch.cat([values, order]).movedim(0, -1), rows)[0]


class Boxes(NamedTuple):
    """u disjoint boxes that fill what lies below a reference point and is not dominated.

    Their corners are indices, so that a function of one objective is worked out once for each of
    its few `edges`. Index 0 is −∞, and i is `edges[..., i - 1]`. Empty boxes pad the sets.
    """

    edges: Tensor  # [g, b, e], ascending to the reference
    low: Tensor  # [g, b, u]
    high: Tensor  # [g, b, u]

    @classmethod
    def below(cls, reference: Tensor, values: Tensor, counted: Tensor) -> "Boxes":
        """The boxes under `reference` [g, b, 1] that no `counted` `values` [g, b, n] dominate."""
        front = nondominated(values, counted & (values < reference).all(0))
        size = int(front.sum(-1).max())
        first = (~front).byte().argsort(stable=True)[:, :size].expand(len(values), -1, -1)
        points = values.where(front, reference).gather(-1, first)
        edges, order = torch.cat([points, reference], -1).sort(stable=True)
        if len(values) == 2:
            return cls(edges, *_strips(front.sum(-1, keepdim=True), size))
        # Ranks have no ties, and points that tie then give boxes of no width.
        ranks = (order.argsort(stable=True)[..., :-1] + 1).where(
            front.gather(-1, first[0]), size + 1
        )
        return cls(edges, *_boxes(ranks.movedim(0, -1)))

    def corners(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper corners [g, b, u], as values."""
        edges = torch.nn.functional.pad(self.edges, (1, 0), value=-torch.inf)
        return edges.gather(-1, self.low), edges.gather(-1, self.high)


def _strips(count: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """In two objectives, the strip under each step of a staircase of `count` [b, 1] points."""
    left = torch.arange(size + 1, device=count.device).expand(len(count), -1)
    return torch.stack([left, 0 * left]), torch.stack([left + 1, (count + 1 - left).clamp_min(0)])


def _boxes(ranks: Tensor) -> tuple[Tensor, Tensor]:
    """A box for each local upper bound of `ranks` [b, n, g] (Lacour, Klamroth and Fonseca 2017).

    A bound is kept as the g points [g, g] that each define one of its coordinates. A point that
    lies below a bound splits it, so the points go in one by one, in all sets together.
    """
    (sets, size, g), device = ranks.shape, ranks.device
    ranks, own = ranks.int(), torch.eye(g, dtype=torch.bool, device=device)
    bounds, owner = (own.int() * (size + 1)).repeat(sets, 1, 1), torch.arange(sets, device=device)
    for point in ranks.unbind(1):
        hit = (point[owner] < bounds.diagonal(dim1=1, dim2=2)).all(-1)
        split, whose = bounds[hit], owner[hit]
        rows, axes = (point[whose] > split.masked_fill(own, 0).amax(1)).nonzero(as_tuple=True)
        new = point[whose[rows], None].where(own[axes, :, None], split[rows])
        bounds, owner = torch.cat([bounds[~hit], new]), torch.cat([owner[~hit], whose[rows]])
    owner, order = owner.sort(stable=True)
    place = torch.arange(len(owner), device=device) - torch.searchsorted(owner, owner)
    padded = bounds.new_zeros(sets, int(place.max()) + 1, g, g)
    padded[owner, place] = bounds[order]
    low, high = padded.triu(1).amax(-2), padded.diagonal(dim1=-2, dim2=-1)
    return low.movedim(-1, 0).long(), high.movedim(-1, 0).long()
