"""Which points of a region belong to the same part of it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample_kernels import lbfgsb
from gpsample_kernels.distances import nearest_few, squared_distances

Depth = Callable[[Tensor], Tensor]
"""Maps points [m, d] of the unit cube to [m] values that are at least 0 inside; differentiable."""

_NEIGHBOURS, _BRIDGES, _HALVINGS, _ROUNDS = 8, 3, 4, 3


def label_parts(x: Tensor, depth: Depth, weights: Tensor, sign: Depth | None = None) -> Tensor:
    """The number [m] of the part that each of `x` [m, d] lies in. `weights` [d] scale distances.

    Neighbours are joined if the line between them stays inside. Pieces are then joined if a bent
    path does, which is what keeps a thin curved band in one piece. `sign` is a cheaper function
    that has the sign of `depth`.
    """
    squared, sign = squared_distances(*[(x - x.mean(0)) * weights] * 2), sign or depth
    nearby = nearest_few(x * weights, _NEIGHBOURS)[1]
    own = torch.arange(len(x), device=x.device)[:, None].expand_as(nearby)
    places = (own.minimum(nearby) * len(x) + own.maximum(nearby)).unique()  # each pair once
    pairs = torch.stack([places // len(x), places % len(x)], -1)
    edges = pairs[_stays_inside(x[pairs], sign, 5)]
    labels = _components(edges, len(x))
    for _ in range(_ROUNDS):
        if labels.max() == 0:
            break
        pairs = _bridges(squared, labels)
        joined = pairs[_stays_inside(_bent(x[pairs], depth), sign, 3)]
        if len(joined) == 0:
            break
        edges = torch.cat([edges, joined])
        labels = _components(edges, len(x))
    return labels


def _stays_inside(paths: Tensor, depth: Depth, checks: int) -> Tensor:
    """[e], true for the `paths` [e, s, d] whose every segment is inside at `checks` places."""
    shares = torch.arange(1, checks + 1, device=paths.device).to(paths)[:, None] / (checks + 1)
    points = paths[:, :-1, None].lerp(paths[:, 1:, None], shares).flatten(1, 2)
    return (depth(points.flatten(0, 1)).view(points.shape[:2]) >= 0).all(-1)


def _bent(paths: Tensor, depth: Depth) -> Tensor:
    """`paths` [e, s, d] halved again and again, each new point climbing a little way inward."""
    objective = lbfgsb.differentiate(lambda points, _: (0.5 - depth(points)).relu())
    for _ in range(_HALVINGS):
        first, last = paths[:, :-1], paths[:, 1:]
        middle, room = first.lerp(last, 0.5), (last - first).norm(dim=-1, keepdim=True) / 3
        low, high = (middle - room).clamp_min(0), (middle + room).clamp_max(1)
        middle = lbfgsb.minimize(objective, middle, low, high, tolerance=1e-3, rounds=12).x
        paths = torch.cat([torch.stack([first, middle], 2).flatten(1, 2), paths[:, -1:]], 1)
    return paths


def _bridges(squared: Tensor, labels: Tensor) -> Tensor:
    """The closest pairs [e, 2] of points between each piece and the few pieces nearest to it."""
    count = int(labels.max()) + 1

    def by_piece(table: Tensor) -> Tensor:
        least = table.new_full((len(table), count), torch.inf)
        return least.scatter_reduce_(1, labels.expand_as(table), table, "amin").T

    to_piece = by_piece(squared)  # [c, m]
    between = by_piece(to_piece).fill_diagonal_(torch.inf)
    others = between.topk(min(_BRIDGES, count - 1), largest=False).indices
    own = torch.arange(count, device=labels.device).repeat_interleave(others.shape[-1])
    first = to_piece[others.flatten()].where(labels == own[:, None], torch.inf).argmin(-1)
    second = squared[first].where(labels == others.view(-1, 1), torch.inf).argmin(-1)
    return torch.stack([first, second], -1)


def _components(edges: Tensor, count: int) -> Tensor:
    from scipy.sparse import coo_array, csgraph  # slow to import

    rows, columns = edges.to(CPU).numpy().T
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    return torch.from_numpy(csgraph.connected_components(graph, directed=False)[1]).to(edges)
