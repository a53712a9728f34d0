"""Pareto dominance for b sets of points at once, in g objectives that are all minimised."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.chunks import chunk_rows, map_rows


def nondominated(values: Tensor, counted: Tensor) -> Tensor:
    """Return a mask [b, n] of the `counted` [b, n] `values` [g, b, n] that no other one dominates.

    Of equal points, only the first is true.
    """
    values = values.where(counted, torch.inf)
    position = torch.ones_like(values[:1]).cumsum(-1)

    def is_dominated(chunk: Tensor) -> tuple[Tensor]:
        """The `chunk` [b, m, g + 1] holds some points' values, and then their positions."""
        columns = chunk.movedim(-1, 0)[..., None]
        points = columns[:-1]
        others = values[:, :, None]
        is_earlier = position[0, :, None] < columns[-1]
        is_ahead = (others < points).any(0) | is_earlier
        return (((others <= points).all(0) & is_ahead).any(-1),)

    rows = chunk_rows(values.numel(), values.device)
    (dominated,) = map_rows(is_dominated, torch.cat([values, position]).movedim(0, -1), rows)
    return counted & ~dominated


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
        """Return the boxes under `reference` [g, b, 1] that no `counted` `values` dominate."""
        on_front = nondominated(values, counted & (values < reference).all(0))
        size = int(on_front.sum(-1).max())
        front_first = (~on_front).byte().argsort(stable=True)[:, :size]
        front = values.where(on_front, reference).gather(
            -1, front_first.expand(len(values), -1, -1)
        )
        edges, order = torch.cat([front, reference], -1).sort(stable=True)
        if len(values) == 2:
            low, high = _strips(on_front.sum(-1, keepdim=True), size)
        else:
            # Ranks have no ties, and points that tie then give boxes of no width.
            ranks = order.argsort(stable=True)[..., :-1] + 1
            ranks = ranks.where(on_front.gather(-1, front_first), size + 1)
            low, high = _boxes(ranks.movedim(0, -1))
        return cls(edges, low, high)

    def corners(self) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper corners [g, b, u], as values."""
        edges = torch.nn.functional.pad(self.edges, (1, 0), value=-torch.inf)
        return edges.gather(-1, self.low), edges.gather(-1, self.high)


def _strips(count: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """In two objectives, the strip under each step of a staircase of `count` [b, 1] points."""
    left = torch.arange(size + 1, device=count.device).expand(len(count), -1)
    top = (count + 1 - left).clamp_min(0)
    return torch.stack([left, torch.zeros_like(left)]), torch.stack([left + 1, top])


def _boxes(ranks: Tensor) -> tuple[Tensor, Tensor]:
    """The corners [g, b, u] of a box for each local upper bound of `ranks` [b, n, g]."""
    sets, _, objectives = ranks.shape
    bounds, owner = _local_upper_bounds(ranks.int())
    owner, order = owner.sort(stable=True)
    place = torch.arange(len(owner), device=ranks.device) - torch.searchsorted(owner, owner)
    padded = bounds.new_zeros(sets, int(place.max()) + 1, objectives, objectives)
    padded[owner, place] = bounds[order]
    low = padded.triu(1).amax(-2)
    high = padded.diagonal(dim1=-2, dim2=-1)
    return low.movedim(-1, 0).long(), high.movedim(-1, 0).long()


def _local_upper_bounds(ranks: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds [k, g, g] of all sets, and each one's set (Lacour, Klamroth and Fonseca 2017).

    A bound is stored as the g points that each define one of its coordinates. A point that lies
    below a bound splits it, so the points go in one by one, in all sets together.
    """
    sets, size, objectives = ranks.shape
    diagonal = torch.eye(objectives, dtype=torch.bool, device=ranks.device)
    bounds = (diagonal.int() * (size + 1)).repeat(sets, 1, 1)
    owner = torch.arange(sets, device=ranks.device)
    for point in ranks.unbind(1):
        is_split = (point[owner] < bounds.diagonal(dim1=1, dim2=2)).all(-1)
        split = bounds[is_split]
        split_owner = owner[is_split]
        # The point defines a new bound along each axis on which it passes the other definers.
        passes = point[split_owner] > split.masked_fill(diagonal, 0).amax(1)
        rows, axes = passes.nonzero(as_tuple=True)
        new = point[split_owner[rows], None].where(diagonal[axes, :, None], split[rows])
        bounds = torch.cat([bounds[~is_split], new])
        owner = torch.cat([owner[~is_split], split_owner[rows]])
    return bounds, owner
