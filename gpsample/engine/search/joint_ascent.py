"""Moving all the points of a batch uphill together, as one point in qd dimensions."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import Evaluation, SearchBudget, maximise
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.handling import Handling
from gpsample_kernels import take_rows

BatchScore = Callable[[Tensor], Tensor]
"""Maps m batches [b, m, q, d] to [b, m], differentiably. Larger is better."""


def best_batch(
    believer: Believer,
    score: BatchScore,
    candidates: Tensor,
    *,
    budget: SearchBudget,
    handling: Handling,
    logarithmic: bool = False,
) -> Tensor:
    """Return the batch [b, q, d] with the highest `score` within the scene's limits.

    The scene's pending points come first in each batch that is scored, and stay where they are.

    Args:
        candidates: Batches [b, s, g, q, d], of which the best in each of the s groups climbs.
        budget: With any `lengths` for one point.
    """
    scene = believer.scene
    seeds, *_, count, dim = candidates.shape
    frozen = scene.rules.space.is_discrete(candidates[:, 0, 0])

    def as_points(batches: Tensor) -> Tensor:
        """`batches` [b, m, qd] as points [b, mq, d] that obey the exact rules."""
        return scene.rules.project_smoothly(batches.reshape(seeds, -1, dim), frozen)

    def evaluate(batches: Tensor) -> Evaluation:
        m = batches.shape[1]
        x = as_points(batches)
        pending = scene.pending[:, None].expand(-1, m, -1, -1)
        value = score(torch.cat([pending, x.unflatten(1, (m, -1))], -2))
        return Evaluation(value, _excess(believer, handling, x).unflatten(1, (m, -1)).flatten(2))

    budget = budget._replace(frozen=frozen.repeat(count))
    if budget.lengths is not None:
        budget = budget._replace(lengths=budget.lengths.repeat(1, 1, count))
    maxima = maximise(evaluate, candidates.flatten(-2), logarithmic, budget)
    return as_points(take_rows(maxima.x, maxima.best()))


def _excess(believer: Believer, handling: Handling, x: Tensor) -> Tensor:
    """How far [b, m, c] the points `x` [b, m, d] go beyond each of the scene's limits."""
    scene = believer.scene
    excesses = [scene.rules.cheap_excess(x)]
    if scene.rules.modelled:
        excesses.append(handling.excess(believer.at(x)))
    if scene.failed is not None:
        excesses.append(scene.failure_excess(x)[..., None])
    return torch.cat(excesses, -1)
