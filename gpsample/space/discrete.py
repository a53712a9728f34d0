"""Searching among the points that can really be run, and keeping the proposals new."""

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import Evaluator, Maxima, SearchBudget, maximise
from gpsample.engine.optimize.domain import SAME, Domain
from gpsample.engine.search.scene import Scene
from gpsample.space.pool import Pool
from gpsample.space.space import Space
from gpsample.space.subspace import Subspace
from gpsample_kernels import Stream, exact_distances, nearest_distance, take_rows
from gpsample_kernels.distances import is_repeat


def maximise_within(
    scene: Scene,
    evaluate: Evaluator,
    candidates: Tensor,
    logarithmic: Tensor | bool,
    budget: SearchBudget,
) -> Maxima:
    """Multistart ascent among a scene's allowed points, each scored as it would be run."""
    rules = scene.rules
    if isinstance(scene.allowed, Pool):
        return scene.allowed.maximise(evaluate, candidates, budget, scene.taken.shape[-2])
    return maximise_on_steps(rules.space, evaluate, candidates, budget, logarithmic, rules.subspace)


def maximise_on_steps(
    space: Space,
    evaluate: Evaluator,
    candidates: Tensor,
    budget: SearchBudget,
    logarithmic: Tensor | bool = False,
    subspace: Subspace | None = None,
) -> Maxima:
    """Multistart ascent in the cube of `space`, or in a `subspace` of it.

    Steps and levels climb as if they were continuous. They are then rounded and held, while the
    continuous inputs climb again. Each start keeps the choices that it was drawn with.
    """

    def snap(x: Tensor) -> Tensor:
        return space.snap(x if subspace is None else subspace.snap(x))

    def climb(starts: Tensor, budget: SearchBudget) -> Maxima:
        """The climb goes through the whole cube, and each point stands for its projection."""

        def onto(x: Tensor) -> Tensor:
            return space.settled(x if subspace is None else subspace.project(x, budget.frozen))

        maxima = maximise(lambda x: evaluate(onto(x)), onto(starts), logarithmic, budget)
        return maxima._replace(x=onto(maxima.x))

    if not space.snaps and subspace is None:
        return maximise(evaluate, candidates, logarithmic, budget)
    if not space.discrete:
        return climb(candidates, budget)
    starts, choice = candidates.shape[1], space.is_choice(candidates)
    maxima = climb(snap(candidates), budget._replace(frozen=choice))
    if budget.rounds == 0:
        return maxima
    rounded = snap(maxima.x[:, :starts, None])
    held = budget._replace(frozen=space.is_discrete(rounded))
    again = climb(rounded, held)
    pairs = zip(again, maxima, strict=True)
    return Maxima(*(torch.cat([a[:, :starts], b[:, starts:]], 1) for a, b in pairs))


def without_repeats(allowed: Domain, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
    """`points` [b, q, d] of a finite domain, each at the nearest place that is still untried.

    There are fewer than q if the domain runs out.
    """
    if isinstance(allowed, Pool):
        repeated = torch.ones_like(points[..., 0], dtype=torch.bool)  # none need be a row yet
    else:
        points = allowed.rules.snap(points)
        repeated = is_repeat((points / SAME).round())
        if taken.shape[-2]:
            repeated |= nearest_distance(points, taken) <= SAME
        if not repeated.any():
            return points
    x, open_ = allowed.untried(taken, points.shape[-2], stream)
    if not repeated.all():
        open_ &= nearest_distance(x, points, ~repeated) > SAME
    picks, wanted = [], repeated.any(0).tolist()
    for point, bad, due in zip(points.split(1, -2), repeated.split(1, -1), wanted, strict=True):
        if not due:
            picks.append(point)
            continue
        if (bad & ~open_.any(-1, keepdim=True)).any():
            continue
        row = exact_distances(point, x)[:, 0].where(open_, torch.inf).argmin(-1, keepdim=True)
        picks.append(take_rows(x, row).where(bad[..., None], point))
        open_ &= exact_distances(picks[-1], x)[:, 0] > SAME
    return torch.cat([points[:, :0], *picks], -2)
