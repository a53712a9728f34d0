"""The whole Pareto front of a function that is cheap to evaluate, such as a model's prediction.

Ascent finds one point at a time. Here the front's own points breed, and the best offspring stay.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.optimize.domain import Domain
from gpsample.space.pool import Pool
from gpsample_kernels import Stream, map_rows

Losses = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps [1, m, d] to the objectives [g, 1, m] and a breach [1, m], which is 0 where feasible."""


def evolve(
    evaluate: Losses, allowed: Domain, start: Tensor, stream: Stream, size: int, rounds: int
) -> tuple[Tensor, Tensor]:
    """Up to `size` points [m, d] of the cube on the front, and their objectives [g, m].

    The search begins at `start` [1, n, d] and at random points. With nothing feasible, m is 0.
    """
    if isinstance(allowed, Pool):
        x, rounds = allowed.unit[None], 0
    else:
        drawn = allowed.sample(8 * size, stream.fork("start"))
        x = torch.cat([allowed.rules.snap(start.clamp(0, 1)), drawn], 1)
    x, losses, violation = _survivors(size, *_scored(evaluate, allowed, x))
    for round_ in range(rounds):
        new = _scored(evaluate, allowed, _offspring(x, allowed, 2 * size, stream.fork(round_)))
        x, losses = torch.cat([x, new[0]]), torch.cat([losses, new[1]], -1)
        x, losses, violation = _survivors(size, x, losses, torch.cat([violation, new[2]]))
    return x[violation == 0], losses[:, violation == 0]


def front_rows(losses: Tensor) -> Tensor:
    """The indices of those `losses` [g, n] that no other dominates; of equals, the first."""
    if losses.shape[-1] == 0:
        return losses.new_zeros(0, dtype=torch.long)
    import moocore

    kept = moocore.is_nondominated(losses.T.to(CPU).contiguous().numpy())
    return torch.from_numpy(kept.nonzero()[0]).to(losses.device)


def shares(losses: Tensor) -> Tensor:
    """`losses` [g, n] from 0 for the best to 1 for the worst in each objective."""
    lead = losses - losses.amin(-1, keepdim=True)
    return lead / lead.amax(-1, keepdim=True).clamp_min(1e-300)


def _scored(evaluate: Losses, allowed: Domain, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    losses, violation = map_rows(evaluate, x, 8192)
    usable = losses.isfinite().all(0) & allowed.rules.allows(x)
    return x[0], losses[:, 0], violation.nan_to_num(torch.inf).where(usable, torch.inf)[0]


def _survivors(size: int, x: Tensor, losses: Tensor, violation: Tensor) -> tuple[Tensor, ...]:
    """The feasible front, thinned to one point in each cell of a grid; or the least infeasible."""
    rows = (violation == 0).nonzero()[:, 0]
    if len(rows) == 0:
        rows = violation.argsort(stable=True)[: size // 8 + 1]
        return x[rows], losses[:, rows], violation[rows]
    rows = rows[front_rows(losses[:, rows])]
    place, cells = shares(losses[:, rows]), size ** (1 / (len(losses) - 1))
    # The ends come first, and then the points that are furthest ahead within their cell.
    order = place.sum(0).index_fill(0, place.argmin(-1), -1).argsort(stable=True)
    rows, place, kept = rows[order], place[:, order], order.argsort(stable=True)
    while len(kept) > size:
        digits = (int(cells) + 1) ** torch.arange(len(place), device=x.device)[:, None]
        cell, by_cell = ((place * cells).long() * digits).sum(0).sort(stable=True)
        first = torch.cat([by_cell[:1], by_cell[1:][cell.diff() > 0]])
        kept, cells = torch.cat([first, place.argmin(-1)]).unique(), 0.85 * cells
    return x[rows[kept]], losses[:, rows[kept]], violation[rows[kept]]


def _offspring(x: Tensor, allowed: Domain, count: int, stream: Stream) -> Tensor:
    """[1, count, d]: parents moved along the difference of two others, and in a few inputs."""
    parent, one, other = x[stream.bits(3, count) % len(x)].unbind(1)
    sizes = 10 ** (-3 * stream.fork("sizes").uniform(2, count, 1).square())
    along, aside = sizes.unbind(1)
    moves = stream.fork("which").uniform(count, allowed.dim) < 1.5 / allowed.dim
    step = along * (one - other) / 2 + aside * moves * stream.normal(count, allowed.dim) / 2
    return allowed.rules.snap((parent + step).clamp(0, 1))
