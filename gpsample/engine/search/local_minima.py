"""Finding the bottoms of other basins than the best.

EI measures every point against the best sample. Once that lies in a deep basin, a deeper one of
which only the rim has been seen never looks worth a run. Here each basin is judged on its own.
"""

import torch
from torch import Tensor

from gpsample.engine.goal import OutputRange
from gpsample.engine.optimize.ascent import Maxima, SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, rounds_for
from gpsample.engine.search.objective import Objective
from gpsample_kernels.distances import nearest_better, take_rows
from gpsample_kernels.transfers import constant

BOUND_STDS = 0.5  # standard deviations; EI has 0.4 at the best sample
# A basin's depth need only be known to a share of its lag behind the best; more, if there are many.
_ROUGHNESS, _AMONG_MANY = 0.02, 0.1

OPTIMISTIC = Objective(lambda points: BOUND_STDS * points.std - points.mean)


def optimistic(row: int, wanted: OutputRange, stds: float = BOUND_STDS) -> Objective:
    """How good the output `row` is for the `wanted` range, if `stds` better than predicted."""
    return Objective(lambda at: stds * at.outputs.std[row] - wanted.loss(at.outputs.mean[row]))


def near_heads(believer: Believer, loss: Tensor, count: int, size: int) -> Tensor:
    """Candidates [b, count, size, d] around the known points that are likeliest to head a basin.

    Those have a low `loss` [b, n] or [b, l], and are far from any point with a lower one.
    """
    total, dim = loss.shape[-1], believer.known.shape[-1]
    known = believer.known[:, :total] * believer.scene.relevance
    depth = loss.nan_to_num(torch.nan, torch.nan).nanquantile(0.9, -1, True) - loss
    merit = nearest_better(known, loss).clamp_max(dim**0.5) * depth
    rows = merit.nan_to_num(-torch.inf).topk(min(count, total)).indices
    rows = rows if count <= total else rows.repeat(1, count)[:, :count]
    steps = believer.stream.fork("heads").normal(count, size, dim)
    return take_rows(believer.known, rows)[:, :, None].add(steps, alpha=0.03).clamp_(0, 1)


def from_heads(search: Greedy, believer: Believer, loss: Tensor, objective: Objective) -> Maxima:
    """Where `objective` peaks, from `near_heads`."""
    near = near_heads(believer, loss, count := min(search.starts, loss.shape[-1]), 64)
    budget = SearchBudget(rounds_for(believer, 1, 12), 1e-3, race=False)
    return Maxima(*(f[:, :count] for f in search.maximise(believer, objective, near, budget)))


def of_other_basins(believer: Believer, found: Maxima) -> Maxima:
    """The bottoms that were `found`, with a breach for any in the best point's own basin."""
    return found._replace(violation=found.violation + ~_behind_a_hill(believer, found.x))


def are_open(believer: Believer, points: Candidates, tolerance: float, rugged: Tensor) -> Tensor:
    """[b, m], true for the bottoms whose depth is still uncertain. `rugged` is [b, 1]."""
    lag = (points.mean - believer.best).relu()
    enough = (_AMONG_MANY * lag).where(rugged, _ROUGHNESS * lag)
    return points.std > enough.add(believer.loss_scale, alpha=10 * tolerance)


def _behind_a_hill(believer: Believer, x: Tensor) -> Tensor:
    """[b, m], true where the prediction rises on the way from `x` [b, m, d] to the best point."""
    best = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
    shares = constant((*((step / 10,) for step in range(10)),), x)
    path = believer.at(x[:, :, None].lerp(best[:, :, None], shares).flatten(1, 2))
    loss = path.mean.unflatten(1, (-1, len(shares)))
    rise = (loss - loss.cummin(-1).values).amax(-1)
    return rise > 0.01 * (loss[..., 0] - believer.best).abs()
