"""Voronoi cells by Monte Carlo (Crombecq et al. 2011, algorithm 2)."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.distances import nearest_index, take_rows


class Cells(NamedTuple):
    """How m random points fall among the cells of n sites."""

    owner: Tensor  # [..., m]: the nearest site
    gap: Tensor  # [..., m]: the distance to it
    volume: Tensor  # [..., n]: each cell's share of the points that count


def tessellate(points: Tensor, sites: Tensor, counts: Tensor | None = None) -> Cells:
    """The cells of `sites` [..., n, d], from those uniform `points` [..., m, d] that `counts`."""
    # Single precision misplaces only points within about 1e-6 of a face, and is twice as fast.
    owner = nearest_index(points.float(), sites.float())
    gap = torch.linalg.vector_norm(take_rows(sites, owner).sub_(points), dim=-1)
    weight = torch.ones_like(gap) if counts is None else counts.to(gap.dtype)
    volume = gap.new_zeros(*owner.shape[:-1], sites.shape[-2]).scatter_add_(-1, owner, weight)
    return Cells(owner, gap, volume / volume.sum(-1, keepdim=True).clamp_min(1))
