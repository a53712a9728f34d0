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
        """Each cell's share [..., n] of the points, or of those where `counts` [..., m] holds."""
        weight = torch.ones_like(self.gap) if counts is None else counts.to(self.gap.dtype)
        total = weight.new_zeros(*weight.shape[:-1], self.sites)
        total.scatter_add_(-1, self.owner, weight)
        return total / total.sum(-1, keepdim=True).clamp_min(1)


def tessellate(points: Tensor, sites: Tensor, earlier: Cells | None = None) -> Cells:
    """Share out `points` [..., m, d] among `sites` [..., n, d].

    `earlier` is the result for the same points and the first sites, which saves measuring to those.
    """
    old, n = 0 if earlier is None else earlier.sites, sites.shape[-2]
    if earlier is not None and old == n:
        return earlier
    # Single precision misplaces only points that lie almost on a face, and is twice as fast.
    owner = old + nearest_index(points.float(), sites[..., old:, :].float())
    gap = torch.linalg.vector_norm(take_rows(sites, owner).sub_(points), dim=-1)
    if earlier is None:
        return Cells(owner, gap, n)
    return Cells(owner.where(gap < earlier.gap, earlier.owner), gap.minimum(earlier.gap), n)
