"""Voronoi cells by Monte Carlo (Crombecq et al. 2011, algorithm 2)."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.distances import nearest_index, take_rows


class Cells(NamedTuple):
    """How m points fall among the cells of n sites."""

    owner: Tensor  # [..., m]: the nearest site
    gap: Tensor  # [..., m]: the distance to it
    sites: int

    def volumes(self, counts: Tensor | None = None) -> Tensor:
        """Return each cell's share [..., n] of the points, or of those that `counts` marks."""
        weight = torch.ones_like(self.gap) if counts is None else counts.to(self.gap.dtype)
        total = weight.new_zeros(*weight.shape[:-1], self.sites)
        total.scatter_add_(-1, self.owner, weight)
        return total / total.sum(-1, keepdim=True).clamp_min(1)


def tessellate(points: Tensor, sites: Tensor, earlier: Cells | None = None) -> Cells:
    """Return how the `points` [..., m, d] fall among the cells of the `sites` [..., n, d].

    `earlier` is the result for the same points and the first sites, which saves measuring to those.
    """
    n = sites.shape[-2]
    old = 0 if earlier is None else earlier.sites
    if earlier is not None and old == n:
        return earlier
    # Single precision misplaces only points that lie almost on a face, and is twice as fast.
    owner = old + nearest_index(points.float(), sites[..., old:, :].float())
    gap = torch.linalg.vector_norm(take_rows(sites, owner).sub_(points), dim=-1)
    if earlier is None:
        return Cells(owner, gap, n)
    is_nearer = gap < earlier.gap
    return Cells(owner.where(is_nearer, earlier.owner), gap.minimum(earlier.gap), n)
