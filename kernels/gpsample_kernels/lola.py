"""LOLA: how far each sample's surroundings are from linear (Crombecq et al. 2011, section 4).

The letters are b seeds, n samples, r of those at a time, m = 2d neighbours of each, and c nearby
samples from which they are chosen.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.chunks import chunk_rows, in_pieces
from gpsample_kernels.distances import least, nearest_distance, squared_distances, take_rows
from gpsample_kernels.repeatable import sums_by

_LEAST_GAIN = 1 + 1e-5  # a swap must beat rounding, or ties on a grid would cycle


class Neighbourhoods(NamedTuple):
    """The neighbours of n samples. A sample stands in for any neighbour that it lacks."""

    members: Tensor  # [b, n, m]
    reach: Tensor  # [b, n]: a new sample that is farther than this changes nothing


def score(offsets: Tensor) -> Tensor:
    """S = R/C [...] of the neighbours at `offsets` [..., m, d] from their sample.

    C is their mean distance from it (cohesion), and R their likeness to a cross-polytope: the mean
    distance to each one's nearest fellow (adhesion) over √2·C, or equation 4.6 in one dimension.
    """
    radius = offsets.norm(dim=-1)
    if offsets.shape[-1] == 1:
        return _score_on_a_line(*offsets[..., 0].unbind(-1))
    apart = squared_distances(offsets, offsets).clamp_min(0).sqrt()
    apart.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
    return apart.amin(-1).mean(-1) / (math.sqrt(2) * radius.mean(-1).square())


def neighbourhoods(x: Tensor, usable: Tensor, earlier: Neighbourhoods | None) -> Neighbourhoods:
    """The best-scoring neighbours of each of `x` [b, n, d], among those that are `usable` [b, n].

    `earlier` is the result for the first rows of `x`. Only what the later rows can change is then
    worked out again, and the result is the same.
    """
    b, n, dim = x.shape
    members = torch.zeros(b, n, 2 * dim, dtype=torch.long, device=x.device)
    reach, stale = x.new_zeros(b, n), torch.ones_like(usable)
    if earlier is not None:
        old = earlier.reach.shape[-1]
        members[:, :old], reach[:, :old] = earlier
        gap = nearest_distance(x[:, :old], x[:, old:], usable[:, old:])
        stale[:, :old] = gap <= earlier.reach * _LEAST_GAIN
    todo = stale.byte().topk(int(stale.sum(-1).max())).indices
    pool = 4 * dim + 12
    size, total = chunk_rows(b * max(n // 4, pool * dim), x.device), todo.shape[-1]
    pieces = in_pieces(lambda piece: _choose(x, usable, todo[:, piece], pool), total, size)
    for piece, (chosen, farthest) in pieces:
        rows = todo[:, piece]
        members.scatter_(1, rows[..., None].expand_as(chosen), chosen)
        reach.scatter_(1, rows, farthest)
    return Neighbourhoods(members, reach)


def residuals(x: Tensor, y: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares gradients [b, n, d, k] of `y` [b, n, k], and their misfits [b, n, m, k].

    Each plane goes through its own sample. Along a direction with no neighbour its slope is 0.
    """
    n, dim = x.shape[-2:]
    rows = chunk_rows(members[:, 0].numel() * dim, x.device)

    def fit(own: slice) -> tuple[Tensor, Tensor]:
        offsets, rises = (_around(field, members[:, own]) - field[:, own, None] for field in (x, y))
        gram = offsets.mT @ offsets
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(1e-12 * diagonal.sum(-1, keepdim=True) + 1e-300)
        slope = linalg.cholesky_solve(torch.linalg.cholesky_ex(gram).L, offsets.mT @ rises)
        return slope, rises - offsets @ slope

    slopes, misfits = zip(*(found for _, found in in_pieces(fit, n, rows)), strict=True)
    return torch.cat(slopes, 1), torch.cat(misfits, 1)


def _around(field: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [b, r, m] of `field` [b, n, k], as [b, r, m, k]."""
    return take_rows(field, index.flatten(1)).unflatten(1, index.shape[1:])


def _choose(x: Tensor, usable: Tensor, rows: Tensor, pool: int) -> tuple[Tensor, Tensor]:
    """The neighbours [b, r, m] of the samples `rows` [b, r], and the reach [b, r] of each."""
    own, size, (n, dim) = take_rows(x, rows), 2 * x.shape[-1], x.shape[-2:]
    squared = squared_distances(own - 0.5, x - 0.5)
    # Rounded, and with ties broken by age, so that a grid gives one order however it is chunked.
    age = (torch.arange(n, device=x.device) / n).to(x).where(usable[:, None], math.inf)
    squared.mul_(2**40).round_().add_(age).scatter_(-1, rows[..., None], math.inf)
    if n < pool:
        squared = torch.nn.functional.pad(squared, (0, pool - n), value=math.inf)
    squared, nearby = least(squared, pool)
    nearby = nearby.where(squared.isfinite(), rows[..., None])
    offsets = (_around(x, nearby) - own[:, :, None]).flatten(0, 1)
    open_ = squared.isfinite().flatten(0, 1)
    chosen = _on_a_line(offsets[..., 0], open_) if dim == 1 else _by_swaps(offsets, open_, size)
    reach = ((squared[..., -1] + 1) / 2**40).sqrt()
    return nearby.gather(-1, chosen.unflatten(0, rows.shape)), reach


def _score_on_a_line(a: Tensor, b: Tensor) -> Tensor:
    length = a.abs() + b.abs()
    return (1 - (a + b).abs() / (length + (a - b).abs())) / (length / 2)


def _on_a_line(offsets: Tensor, open_: Tensor) -> Tensor:
    """The best pair [r, 2] of those `offsets` [r, c] that are `open_`, by trying all."""
    pairs = torch.triu_indices(offsets.shape[-1], offsets.shape[-1], 1, device=offsets.device)
    scores = _score_on_a_line(offsets[:, pairs[0]], offsets[:, pairs[1]]).nan_to_num(0)
    return pairs.T[scores.where(open_[:, pairs[1]], -1).argmax(-1)]


def _by_swaps(offsets: Tensor, open_: Tensor, size: int) -> Tensor:
    """Start from the `size` nearest of `offsets` [r, c, d], and make the best swap while one pays.

    The result is [r, m]. The members stay in the first m of the c places. The samples run along the
    last dimension, so that every minimum and sum is vectorised.
    """
    # The choice needs few digits, and single precision halves the memory traffic.
    near = (offsets / offsets.abs().amax((-2, -1), keepdim=True).clamp_min(1e-150)).float()
    near = near.permute(2, 1, 0).contiguous()  # [d, c, r]
    length = near.square().sum(0).sqrt_()
    length[size:].masked_fill_(~open_.T[size:], math.inf)
    apart = torch.stack([_from(near, member) for member in near[:, :size].split(1, 1)])
    rows = torch.arange(len(offsets), device=offsets.device)
    order = torch.arange(len(length), device=offsets.device)[:, None].repeat(1, len(rows))
    members = order[:size].clone()
    for _ in range(4 * size):
        pair, pays = _best_swap(apart, length)
        if len(pays := pays.nonzero()[:, 0]) == 0:
            break
        if len(pays) < len(rows):
            fields = rows, pair, order, near, length, apart
            rows, pair, order, near, length, apart = (_keep(field, pays) for field in fields)
        for field in order, near, length, apart:
            places = pair.expand(*field.shape[:-2], -1, -1)
            field.scatter_(-2, places, field.gather(-2, places).flip(-2))
        members[:, rows] = order[:size]
        column = _from(near, near.gather(1, pair[:1].expand(len(near), 1, -1)))
        apart.scatter_(0, pair[:1].expand(1, *column.shape), column[None])
    return members.T


def _best_swap(apart: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """The places [2, r] of the member and the outsider to swap, and whether [r] that pays.

    The members are `apart` [m, c, r] from the nearby samples, which are a `length` [c, r] from the
    centre. Every swap's score follows from each member's two nearest fellows.
    """
    size = len(apart)
    among, outside = apart[:, :size].clone(), apart[:, size:]
    among.diagonal().fill_(math.inf)
    first, fellow = among.min(0)
    second = among.scatter_(0, fellow[None], math.inf).amin(0)
    closest, next_closest = _two_least(outside)

    # Adhesion with a newcomer added, less the leaver's term, plus what its fellows gain. The
    # newcomer's own term is its distance to the closest member that stays.
    joined = outside.minimum(first[:, None])
    gain = outside.minimum(second[:, None]).sub_(joined)
    whole = joined.sum(0).add_(closest).add_(next_closest)
    adhesion = torch.sub(whole, joined.add_(outside.minimum(next_closest)), out=joined)
    if gain.is_cpu:
        adhesion.scatter_add_(0, fellow[:, None].expand_as(gain), gain)
    else:  # in an order that repeats
        added = sums_by(fellow.movedim(0, -1), gain.movedim(0, -1), len(adhesion))
        adhesion += added.movedim(-1, 0)

    total = length[:size].sum(0)
    cohesion = torch.sub(total + length[size:], length[:size, None], out=gain)
    scores = adhesion.div_(cohesion.square_())
    best, newcomer = scores.amax(0).max(0, keepdim=True)
    leaver = scores.gather(1, newcomer.expand(size, 1, -1)).max(0).indices
    pays = best[0] > _LEAST_GAIN * first.sum(0) / total.square()
    return torch.cat([leaver, size + newcomer]), pays


def _from(points: Tensor, one: Tensor) -> Tensor:
    """The distances [c, r] of `points` [d, c, r] from `one` [d, 1, r]."""
    return (points - one).square_().sum(0).sqrt_()


def _keep(field: Tensor, places: Tensor) -> Tensor:
    return field.gather(-1, places.expand(*field.shape[:-1], -1))


def _two_least(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and second least along the first dimension. Their places would cost far more."""
    first, second = values[0].minimum(values[1]), values[0].maximum(values[1])
    for row in values[2:]:
        second = second.minimum(first.maximum(row))
        first = first.minimum(row)
    return first, second
