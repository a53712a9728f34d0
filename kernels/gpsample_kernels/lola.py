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
from gpsample_kernels.distances import (
    least,
    nearest_distance,
    squared_distances,
    take_groups,
    take_rows,
)
from gpsample_kernels.repeatable import sums_by

_LEAST_GAIN = 1 + 1e-5  # a swap must beat rounding, or ties on a grid would cycle
_RESOLUTION = 2**40  # squared distances are compared as whole multiples of 1 over this


class Neighbourhoods(NamedTuple):
    """The neighbours of n samples. A sample stands in for any neighbour that it lacks."""

    members: Tensor  # [b, n, m]
    reach: Tensor  # [b, n]: a new sample that is farther than this changes nothing


def score(offsets: Tensor) -> Tensor:
    """Return the score S = R/C [...] of the neighbours at `offsets` [..., m, d] from their sample.

    C is their mean distance from it (cohesion), and R their likeness to a cross-polytope: the mean
    distance to each one's nearest fellow (adhesion) over √2·C, or equation 4.6 in one dimension.
    """
    if offsets.shape[-1] == 1:
        return _score_on_a_line(*offsets[..., 0].unbind(-1))
    cohesion = offsets.norm(dim=-1).mean(-1)
    apart = squared_distances(offsets, offsets).clamp_min(0).sqrt()
    apart.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
    adhesion = apart.amin(-1).mean(-1)
    return adhesion / (math.sqrt(2) * cohesion.square())


def neighbourhoods(x: Tensor, usable: Tensor, earlier: Neighbourhoods | None) -> Neighbourhoods:
    """Return the best-scoring neighbours of each of `x` [b, n, d], among the `usable` [b, n].

    `earlier` is the result for the first rows of `x`. Only what the later rows can change is then
    worked out again, and the result is the same.
    """
    b, n, dim = x.shape
    members = torch.zeros(b, n, 2 * dim, dtype=torch.long, device=x.device)
    reach = x.new_zeros(b, n)
    is_stale = torch.ones_like(usable)
    if earlier is not None:
        old = earlier.reach.shape[-1]
        members[:, :old] = earlier.members
        reach[:, :old] = earlier.reach
        to_new = nearest_distance(x[:, :old], x[:, old:], usable[:, old:])
        is_stale[:, :old] = to_new <= earlier.reach * _LEAST_GAIN
    stale_rows = is_stale.byte().topk(int(is_stale.sum(-1).max())).indices
    nearby = 4 * dim + 12

    def choose(piece: slice) -> Neighbourhoods:
        return _choose(x, usable, rows=stale_rows[:, piece], count=nearby)

    size = chunk_rows(b * max(n // 4, nearby * dim), x.device)
    for piece, chosen in in_pieces(choose, stale_rows.shape[-1], size):
        rows = stale_rows[:, piece]
        members.scatter_(1, rows[..., None].expand_as(chosen.members), chosen.members)
        reach.scatter_(1, rows, chosen.reach)
    return Neighbourhoods(members, reach)


def residuals(x: Tensor, y: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares gradients [b, n, d, k] of `y` [b, n, k], and misfits [b, n, m, k].

    Each plane goes through its sample. Along a direction with no neighbour its slope is 0.
    """
    n, dim = x.shape[-2:]

    def fit(piece: slice) -> tuple[Tensor, Tensor]:
        offsets = take_groups(x, members[:, piece]) - x[:, piece, None]
        rises = take_groups(y, members[:, piece]) - y[:, piece, None]
        gram = offsets.mT @ offsets
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(1e-12 * diagonal.sum(-1, keepdim=True) + 1e-300)
        slope = linalg.cholesky_solve(torch.linalg.cholesky_ex(gram).L, offsets.mT @ rises)
        return slope, rises - offsets @ slope

    rows = chunk_rows(members[:, 0].numel() * dim, x.device)
    fits = [result for _, result in in_pieces(fit, n, rows)]
    slopes, misfits = zip(*fits, strict=True)
    return torch.cat(slopes, 1), torch.cat(misfits, 1)


def _choose(x: Tensor, usable: Tensor, rows: Tensor, count: int) -> Neighbourhoods:
    """The neighbours of the samples `rows` [b, r], chosen from the `count` nearest to each."""
    n, dim = x.shape[-2:]
    centres = take_rows(x, rows)
    squared = squared_distances(centres - 0.5, x - 0.5)
    # Rounded, and with ties broken by age, so that a grid gives one order however it is chunked.
    age = (torch.arange(n, device=x.device) / n).to(x).where(usable[:, None], math.inf)
    keys = squared.mul_(_RESOLUTION).round_().add_(age)
    keys.scatter_(-1, rows[..., None], math.inf)  # a sample is not its own neighbour
    if n < count:
        keys = torch.nn.functional.pad(keys, (0, count - n), value=math.inf)
    keys, nearby = least(keys, count)
    exists = keys.isfinite()
    nearby = nearby.where(exists, rows[..., None])

    offsets = (take_groups(x, nearby) - centres[:, :, None]).flatten(0, 1)
    if dim == 1:
        chosen = _on_a_line(offsets[..., 0], exists.flatten(0, 1))
    else:
        chosen = _by_swaps(offsets, exists.flatten(0, 1), size=2 * dim)
    return Neighbourhoods(
        members=nearby.gather(-1, chosen.unflatten(0, rows.shape)),
        reach=((keys[..., -1] + 1) / _RESOLUTION).sqrt(),
    )


def _score_on_a_line(a: Tensor, b: Tensor) -> Tensor:
    length = a.abs() + b.abs()
    return (1 - (a + b).abs() / (length + (a - b).abs())) / (length / 2)


def _on_a_line(offsets: Tensor, exists: Tensor) -> Tensor:
    """The best pair [r, 2] of those `offsets` [r, c] whose sample `exists`, by trying all."""
    count = offsets.shape[-1]
    pairs = torch.triu_indices(count, count, 1, device=offsets.device)
    nearer, farther = pairs
    scores = _score_on_a_line(offsets[:, nearer], offsets[:, farther]).nan_to_num(0)
    return pairs.T[scores.where(exists[:, farther], -1).argmax(-1)]


class _Swapping(NamedTuple):
    """The r samples whose neighbours may still improve. Members hold the first m of c places.

    The samples run along the last dimension, so that every minimum and sum is vectorised.
    """

    rows: Tensor  # [r]: which samples they are
    order: Tensor  # [c, r]: which nearby sample is in each place
    offsets: Tensor  # [d, c, r]
    length: Tensor  # [c, r]: the distance from the sample
    apart: Tensor  # [m, c, r]: the distance from each member

    def only(self, samples: Tensor) -> "_Swapping":
        """Return the state of some of the `samples`."""
        return _Swapping(*(_columns(field, samples) for field in self))

    def swap_(self, pair: Tensor) -> None:
        """Swap the member and the outsider whose places are the `pair` [2, r], in place."""
        for field in self.order, self.offsets, self.length, self.apart:
            places = pair.expand(*field.shape[:-2], -1, -1)
            field.scatter_(-2, places, field.gather(-2, places).flip(-2))
        member = pair[:1]
        newcomer = self.offsets.gather(1, member.expand(len(self.offsets), 1, -1))
        distances = _distances_from(newcomer, self.offsets)
        self.apart.scatter_(0, member.expand(1, *distances.shape), distances[None])


def _by_swaps(offsets: Tensor, exists: Tensor, size: int) -> Tensor:
    """The members [r, m]: the `size` nearest of `offsets` [r, c, d], swapped while that pays."""
    samples, count, _ = offsets.shape
    # The choice needs few digits, and single precision halves the memory traffic.
    scaled = (offsets / offsets.abs().amax((-2, -1), keepdim=True).clamp_min(1e-150)).float()
    scaled = scaled.permute(2, 1, 0).contiguous()
    length = scaled.square().sum(0).sqrt_()
    length[size:].masked_fill_(~exists.T[size:], math.inf)
    nearest = scaled[:, :size].split(1, 1)
    state = _Swapping(
        rows=torch.arange(samples, device=offsets.device),
        order=torch.arange(count, device=offsets.device)[:, None].repeat(1, samples),
        offsets=scaled,
        length=length,
        apart=torch.stack([_distances_from(member, scaled) for member in nearest]),
    )

    members = state.order[:size].clone()
    for _ in range(4 * size):
        pair, pays = _best_swap(state.apart, state.length)
        improving = pays.nonzero()[:, 0]
        if len(improving) == 0:
            break
        if len(improving) < len(state.rows):
            state = state.only(improving)
            pair = _columns(pair, improving)
        state.swap_(pair)
        members[:, state.rows] = state.order[:size]
    return members.T


def _best_swap(apart: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """The places [2, r] of the member and the outsider to swap, and whether [r] that pays.

    The members are `apart` [m, c, r] from the nearby samples, which are a `length` [c, r] from the
    centre. Every swap's score follows from each member's two nearest fellows.
    """
    size = len(apart)
    among = apart[:, :size].clone()
    among.diagonal().fill_(math.inf)
    first, fellow = among.min(0)
    second = among.scatter_(0, fellow[None], math.inf).amin(0)
    outside = apart[:, size:]
    closest, next_closest = _two_least(outside)

    # Adhesion with a newcomer added, less the leaver's term, plus what its fellows gain. The
    # newcomer's term is its distance to the closest member that stays.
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


def _distances_from(point: Tensor, points: Tensor) -> Tensor:
    """The distances [c, r] from a `point` [d, 1, r] to the `points` [d, c, r]."""
    return (points - point).square_().sum(0).sqrt_()


def _columns(field: Tensor, places: Tensor) -> Tensor:
    return field.gather(-1, places.expand(*field.shape[:-1], -1))


def _two_least(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and second least along the first dimension. Their places would cost far more."""
    first = values[0].minimum(values[1])
    second = values[0].maximum(values[1])
    for row in values[2:]:
        second = second.minimum(first.maximum(row))
        first = first.minimum(row)
    return first, second
