"""The whole Pareto front of a function that is cheap to evaluate, such as a model's prediction.

Ascent finds one point at a time. Here the front's own points breed, and the best offspring stay.
The letters are g objectives, n or m points and d inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.optimize.domain import Domain
from gpsample.space.pool import Pool
from gpsample_kernels import Stream, map_rows

Losses = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps [1, m, d] to the objectives [g, 1, m] and a violation [1, m], which is 0 where feasible."""

_CHUNK = 8192  # points that are evaluated at once
_COARSENING = 0.85  # of the number of cells along each objective, while too many points are left
_MUTATED_INPUTS = 1.5  # on average, in each offspring


class _Generation(NamedTuple):
    x: Tensor  # [m, d]
    losses: Tensor  # [g, m]
    violation: Tensor  # [m]

    @classmethod
    def of(cls, evaluate: Losses, allowed: Domain, x: Tensor) -> "_Generation":
        """The points `x` [1, m, d], evaluated. One that is unusable has an infinite violation."""
        losses, violation = map_rows(evaluate, x, _CHUNK)
        usable = losses.isfinite().all(0) & allowed.rules.allows(x)
        violation = violation.nan_to_num(torch.inf).where(usable, torch.inf)
        return cls(x[0], losses[:, 0], violation[0])

    def take(self, rows: Tensor) -> "_Generation":
        return _Generation(self.x[rows], self.losses[:, rows], self.violation[rows])

    def joined(self, other: "_Generation") -> "_Generation":
        return _Generation(
            x=torch.cat([self.x, other.x]),
            losses=torch.cat([self.losses, other.losses], -1),
            violation=torch.cat([self.violation, other.violation]),
        )

    def survivors(self, size: int) -> "_Generation":
        """At most `size` points of the feasible front; or without one, the least infeasible."""
        rows = (self.violation == 0).nonzero()[:, 0]
        if len(rows) == 0:
            return self.take(self.violation.argsort(stable=True)[: size // 8 + 1])
        rows = rows[front_rows(self.losses[:, rows])]
        return self.take(rows[_thinned(self.losses[:, rows], size)])


def evolve(
    evaluate: Losses, allowed: Domain, start: Tensor, stream: Stream, size: int, rounds: int
) -> tuple[Tensor, Tensor]:
    """Return up to `size` points [m, d] of the cube on the front, and their objectives [g, m].

    The search begins at `start` [1, n, d] and at random points. With nothing feasible, m is 0.
    """
    if isinstance(allowed, Pool):  # every point can be tried, so nothing need breed
        x = allowed.unit[None]
        rounds = 0
    else:
        drawn = allowed.sample(8 * size, stream.fork("start"))
        x = torch.cat([allowed.rules.snap(start.clamp(0, 1)), drawn], 1)
    parents = _Generation.of(evaluate, allowed, x).survivors(size)
    for number in range(rounds):
        x = _offspring(parents.x, allowed, 2 * size, stream.fork(number))
        parents = parents.joined(_Generation.of(evaluate, allowed, x)).survivors(size)
    front = parents.take(parents.violation == 0)
    return front.x, front.losses


def front_rows(losses: Tensor) -> Tensor:
    """Return the indices of those `losses` [g, n] that no other dominates; of equals, the first."""
    if losses.shape[-1] == 0:
        return losses.new_zeros(0, dtype=torch.long)
    import moocore  # slow to import

    is_on_front = moocore.is_nondominated(losses.T.to(CPU).contiguous().numpy())
    return torch.from_numpy(is_on_front.nonzero()[0]).to(losses.device)


def shares(losses: Tensor) -> Tensor:
    """Return the `losses` [g, n], scaled from 0 for the best to 1 for the worst of each."""
    above_best = losses - losses.amin(-1, keepdim=True)
    return above_best / above_best.amax(-1, keepdim=True).clamp_min(1e-300)


def _thinned(losses: Tensor, size: int) -> Tensor:
    """At most `size` rows of a front's `losses` [g, n]: its ends, and one for each grid cell."""
    scaled = shares(losses)
    # The ends come first, and then the points that are furthest ahead within their cell.
    order = scaled.sum(0).index_fill(0, scaled.argmin(-1), -1).argsort(stable=True)
    scaled = scaled[:, order]
    chosen = order.argsort(stable=True)
    cells_per_axis = size ** (1 / (len(losses) - 1))
    while len(chosen) > size:
        axes = torch.arange(len(scaled), device=losses.device)[:, None]
        strides = (int(cells_per_axis) + 1) ** axes
        cells, by_cell = ((scaled * cells_per_axis).long() * strides).sum(0).sort(stable=True)
        first_in_cell = torch.cat([by_cell[:1], by_cell[1:][cells.diff() > 0]])
        chosen = torch.cat([first_in_cell, scaled.argmin(-1)]).unique()
        cells_per_axis *= _COARSENING
    return order[chosen]


def _offspring(x: Tensor, allowed: Domain, count: int, stream: Stream) -> Tensor:
    """Points [1, count, d]: parents moved along the difference of two others, and mutated."""
    parent, one, other = x[stream.bits(3, count) % len(x)].unbind(1)
    sizes = 10 ** (-3 * stream.fork("sizes").uniform(2, count, 1).square())
    difference_size, mutation_size = sizes.unbind(1)
    mutates = stream.fork("which").uniform(count, allowed.dim) < _MUTATED_INPUTS / allowed.dim
    mutation = mutation_size * mutates * stream.normal(count, allowed.dim) / 2
    step = difference_size * (one - other) / 2 + mutation
    return allowed.rules.snap((parent + step).clamp(0, 1))
