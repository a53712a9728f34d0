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

_NEIGHBOURS = 8  # of each point, to which a straight line is tried
_NEAREST_PIECES = 3  # of each piece, to which a bent path is tried
_HALVINGS = 4  # of a path as it is bent, which so has 16 segments
_ROUNDS = 3  # of joining pieces by bent paths
_DEEP_ENOUGH = 0.5  # the depth at which a path's corner stops moving inward


def label_parts(x: Tensor, depth: Depth, weights: Tensor, sign: Depth) -> Tensor:
    """Return the number [m] of the part that each of `x` [m, d] lies in.

    Neighbours are joined if the line between them stays inside. Pieces are then joined if a bent
    path does, which is what keeps a thin curved band in one piece.

    Args:
        weights: [d], by which the inputs are scaled for distances.
        sign: A cheaper function that has the sign of `depth`.
    """
    centred = (x - x.mean(0)) * weights
    squared = squared_distances(centred, centred)
    pairs = _neighbouring_pairs(x * weights)
    edges = pairs[_stays_inside(x[pairs], sign, checks=5)]
    labels = _components(edges, len(x))
    for _ in range(_ROUNDS):
        if labels.max() == 0:
            break
        pairs = _closest_pairs(squared, labels)
        joined = pairs[_stays_inside(_bent(x[pairs], depth), sign, checks=3)]
        if len(joined) == 0:
            break
        edges = torch.cat([edges, joined])
        labels = _components(edges, len(x))
    return labels


def _neighbouring_pairs(x: Tensor) -> Tensor:
    """The indices [e, 2] of each of `x` [m, d] and one of its neighbours, with no pair twice."""
    count = len(x)
    _, neighbours = nearest_few(x, _NEIGHBOURS)
    points = torch.arange(count, device=x.device)[:, None].expand_as(neighbours)
    codes = (points.minimum(neighbours) * count + points.maximum(neighbours)).unique()
    return torch.stack([codes // count, codes % count], -1)


def _stays_inside(paths: Tensor, depth: Depth, checks: int) -> Tensor:
    """[e], true for the `paths` [e, s, d] whose every segment is inside at `checks` places."""
    shares = torch.arange(1, checks + 1, device=paths.device).to(paths)[:, None] / (checks + 1)
    points = paths[:, :-1, None].lerp(paths[:, 1:, None], shares).flatten(1, 2)
    return (depth(points.flatten(0, 1)).view(points.shape[:2]) >= 0).all(-1)


def _bent(paths: Tensor, depth: Depth) -> Tensor:
    """`paths` [e, s, d] halved again and again, with each new corner moved a little way inward."""
    shallowness = lbfgsb.differentiate(lambda points, _: (_DEEP_ENOUGH - depth(points)).relu())
    for _ in range(_HALVINGS):
        starts = paths[:, :-1]
        ends = paths[:, 1:]
        middles = starts.lerp(ends, 0.5)
        reach = (ends - starts).norm(dim=-1, keepdim=True) / 3
        low = (middles - reach).clamp_min(0)
        high = (middles + reach).clamp_max(1)
        middles = lbfgsb.minimize(shallowness, middles, low, high, tolerance=1e-3, rounds=12).x
        interleaved = torch.stack([starts, middles], 2).flatten(1, 2)
        paths = torch.cat([interleaved, paths[:, -1:]], 1)
    return paths


def _closest_pairs(squared: Tensor, labels: Tensor) -> Tensor:
    """The closest pairs [e, 2] of points between each of c pieces and the few nearest to it.

    The points have the `squared` distances [m, m], and lie in the pieces `labels` [m].
    """
    count = int(labels.max()) + 1

    def least_by_piece(table: Tensor) -> Tensor:
        least = table.new_full((len(table), count), torch.inf)
        return least.scatter_reduce_(1, labels.expand_as(table), table, "amin").T

    piece_to_point = least_by_piece(squared)  # [c, m]
    piece_to_piece = least_by_piece(piece_to_point).fill_diagonal_(torch.inf)
    nearest = piece_to_piece.topk(min(_NEAREST_PIECES, count - 1), largest=False).indices
    origins = torch.arange(count, device=labels.device).repeat_interleave(nearest.shape[-1])
    targets = nearest.flatten()
    first = piece_to_point[targets].where(labels == origins[:, None], torch.inf).argmin(-1)
    second = squared[first].where(labels == targets[:, None], torch.inf).argmin(-1)
    return torch.stack([first, second], -1)


def _components(edges: Tensor, count: int) -> Tensor:
    """The connected component [count] of each node of the graph with these `edges` [e, 2]."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    rows, columns = edges.to(CPU).numpy().T
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    _, labels = csgraph.connected_components(graph, directed=False)
    return torch.from_numpy(labels).to(edges)
