"""Finding the bottoms of other basins than the best.

EI measures every point against the best sample. Once that lies in a deep basin, a deeper one of
which only the rim has been seen never looks worth a run. Here each basin is judged on its own.
"""

import torch
from torch import Tensor

from gpsample.question import Goal
from gpsample.search.ascent import Maxima, SearchBudget
from gpsample.search.believer import Believer
from gpsample.search.greedy import Greedy, rounds_for
from gpsample.search.objective import Objective
from gpsample_kernels.distances import nearest_better, take_rows

BOUND_STDS = 0.5  # standard deviations; EI has 0.4 at the best sample
_ROUGHNESS = 0.02  # a basin's depth need only be known to this share of its lag behind the best


def optimistic(row: int, goal: Goal, stds: float = BOUND_STDS) -> Objective:
    """How good the output `row` is for `goal`, if it is `stds` better than predicted."""
    return Objective(lambda at: stds * at.outputs.std[row] - goal.loss(at.outputs.mean[row]))


def from_heads(search: Greedy, believer: Believer, loss: Tensor, objective: Objective) -> Maxima:
    """Where `objective` peaks, from each of the known points that are likeliest to head a basin.

    Those have a low `loss` [b, n] or [b, l], and are far from any point with a lower one.
    """
    total, dim = loss.shape[-1], believer.known.shape[-1]
    known = believer.known[:, :total] * believer.scene.relevance
    depth = loss.where(loss.isfinite(), torch.nan).nanquantile(0.9, -1, True) - loss
    merit = nearest_better(known, loss).clamp_max(dim**0.5) * depth
    count = min(search.starts, total)
    heads = take_rows(believer.known, merit.nan_to_num(-torch.inf).topk(count).indices)[:, :, None]
    near = (heads + 0.03 * believer.stream.fork("heads").normal(count, 16, dim)).clamp(0, 1)
    budget = SearchBudget(rounds_for(believer, 1.5, 10) + 2, 1e-3, race=False)
    return Maxima(*(f[:, :count] for f in search.maximise(believer, objective, near, budget)))


def bottoms(search: Greedy, believer: Believer) -> Maxima:
    """The optimistic bottoms of the goal's loss. One in the best point's own basin has a breach."""
    objective = Objective(lambda points: BOUND_STDS * points.std - points.mean)
    x, score, breach = from_heads(search, believer, believer.ranking, objective)
    return Maxima(x, score, breach + ~_behind_a_hill(believer, x))


def lowest_open(believer: Believer, found: Maxima, tolerance: float) -> tuple[Tensor, Tensor]:
    """The lowest [b, 1, d] of the bottoms of uncertain depth, and whether there is one [b]."""
    points = believer.at(found.x)
    enough = 10 * tolerance * believer.lead + _ROUGHNESS * (points.mean - believer.best).relu()
    is_open = (points.std > enough) & (found.breach == 0) & believer.is_new(found.x)
    return take_rows(found.x, found.best(is_open)), is_open.any(-1) & believer.found


def _behind_a_hill(believer: Believer, x: Tensor) -> Tensor:
    """[b, m], true where the prediction rises on the way from `x` [b, m, d] to the best point."""
    best = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
    shares = torch.linspace(0, 0.9, 10, dtype=x.dtype, device=x.device)[:, None]
    path = believer.at(x[:, :, None].lerp(best[:, :, None], shares).flatten(1, 2))
    loss = path.mean.unflatten(1, (-1, len(shares)))
    rise = (loss - loss.cummin(-1).values).amax(-1)
    return rise > 0.01 * (loss[..., 0] - believer.best).abs()
