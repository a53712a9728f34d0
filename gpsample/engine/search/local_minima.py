"""Finding the local minima of other basins than the best.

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
# A minimum's depth need only be known to a share of its height above the best.
_DEPTH_PRECISION = 0.02
_RUGGED_DEPTH_PRECISION = 0.1  # where there may be many minima
_START_STD = 0.03  # of the candidates around a sample, in the unit cube
_CANDIDATES_PER_START = 64
_PATH_SHARES = tuple((step / 10,) for step in range(10))  # of the way to the best point
_LEAST_BARRIER = 0.01  # between two basins, as a share of the difference in their depths

OPTIMISTIC = Objective(lambda points: BOUND_STDS * points.std - points.mean)
"""A mild lower confidence bound, whose peaks are the minima that are worth a look."""


def optimistic(row: int, wanted: OutputRange, stds: float = BOUND_STDS) -> Objective:
    """Return how well the output `row` fits the `wanted` range, given `stds` of optimism."""

    def score(points: Candidates) -> Tensor:
        return stds * points.outputs.std[row] - wanted.loss(points.outputs.mean[row])

    return Objective(score)


def candidates_in_basins(believer: Believer, loss: Tensor, count: int, size: int) -> Tensor:
    """Return candidates [b, count, size, d] around the known points that may be a basin's best.

    Those have a low `loss` [b, n] or [b, l], and are far from any point with a lower one.
    """
    total = loss.shape[-1]
    dim = believer.known.shape[-1]
    known = believer.known[:, :total] * believer.scene.relevance
    high_loss = loss.nan_to_num(torch.nan, torch.nan).nanquantile(0.9, -1, keepdim=True)
    merit = nearest_better(known, loss).clamp_max(dim**0.5) * (high_loss - loss)
    rows = merit.nan_to_num(-torch.inf).topk(min(count, total)).indices
    if count > total:
        rows = rows.repeat(1, count)[:, :count]
    steps = believer.stream.fork("heads").normal(count, size, dim)
    return take_rows(believer.known, rows)[:, :, None].add(steps, alpha=_START_STD).clamp_(0, 1)


def maxima_in_basins(
    search: Greedy, believer: Believer, loss: Tensor, objective: Objective
) -> Maxima:
    """Return a maximum of `objective` in each of the basins of `loss` that look best."""
    count = min(search.starts, loss.shape[-1])
    candidates = candidates_in_basins(believer, loss, count, _CANDIDATES_PER_START)
    budget = SearchBudget(rounds_for(believer, per_input=1, most=12), tolerance=1e-3, race=False)
    return search.maximise(believer, objective, candidates, budget).first(count)


def outside_best_basin(believer: Believer, minima: Maxima) -> Maxima:
    """Return the `minima`, with a constraint violation for any in the best point's own basin."""
    return minima._replace(violation=minima.violation + ~_has_barrier(believer, minima.x))


def depth_is_uncertain(
    believer: Believer, minima: Candidates, *, tolerance: float, rugged: Tensor
) -> Tensor:
    """Return [b, m], true for the `minima` whose std is still large beside their height.

    Args:
        tolerance: The least gain that pays, as a share of the loss scale.
        rugged: [b, 1], true where there may be many minima, so that a rough depth will do.
    """
    height = (minima.mean - believer.best).relu()
    precision = (_RUGGED_DEPTH_PRECISION * height).where(rugged, _DEPTH_PRECISION * height)
    return minima.std > precision.add(believer.loss_scale, alpha=10 * tolerance)


def _has_barrier(believer: Believer, x: Tensor) -> Tensor:
    """[b, m], true where the prediction rises on the way from `x` [b, m, d] to the best point."""
    best = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
    path = x[:, :, None].lerp(best[:, :, None], constant(_PATH_SHARES, x))
    loss = believer.at(path.flatten(1, 2)).mean.unflatten(1, (-1, len(_PATH_SHARES)))
    rise = (loss - loss.cummin(-1).values).amax(-1)
    return rise > _LEAST_BARRIER * (loss[..., 0] - believer.best).abs()
