"""Whole numbers and choices: scoring points as they will be run, and keeping them new."""

import torch
from torch import Tensor

from gpsample.question.space import Space
from gpsample.search.ascent import Evaluator, Maxima, SearchBudget, maximise
from gpsample.search.scene import Scene
from gpsample_kernels.distances import nearest_distance, take_rows

MOST_LISTED = 100_000  # points of a finite space, up to which all are looked at
_SAME = 1e-9


def maximise_rounded(
    space: Space,
    evaluate: Evaluator,
    candidates: Tensor,
    logarithmic: Tensor | bool,
    budget: SearchBudget,
) -> Maxima:
    """Like `search`, with every point of the result rounded before it is scored.

    Whole numbers climb as if they were continuous. They are then rounded and held, while the
    continuous inputs climb again. Each start keeps the choices that it was drawn with.
    """
    starts, choice = candidates.shape[1], space.is_choice(candidates)
    maxima = maximise(evaluate, space.snap(candidates), logarithmic, budget._replace(frozen=choice))
    if budget.rounds == 0:
        return maxima
    kinds = [*space.inputs.values()]
    whole = torch.tensor([kinds[column].discrete for column in space.axes], device=choice.device)
    rounded = space.snap(maxima.x[:, :starts, None])
    again = maximise(evaluate, rounded, logarithmic, budget._replace(frozen=whole))
    return Maxima(
        *(torch.cat([a[:, :starts], b[:, starts:]], 1) for a, b in zip(again, maxima, strict=True))
    )


def untried(scene: Scene, count: int) -> tuple[Tensor, Tensor]:
    """Allowed points [b, m, d], all of them in a small space, and the gap [b, m] around each.

    The gap is 0 for a point that is taken.
    """
    space, like = scene.rules.space, scene.taken
    if space.size > MOST_LISTED:
        x = scene.allowed.sample(max(2000, 20 * count), scene.stream.fork("untried"))
    else:
        levels = [
            torch.arange(e.low, e.high + 1).to(like) if e.discrete else like.new_tensor([e.low])
            for e in space.inputs.values()
        ]
        x = space.to_unit(torch.cartesian_prod(*levels).view(-1, space.dim)).expand(
            len(like), -1, -1
        )
    gap = nearest_distance(x, like).clamp_max(1e6)
    return x, gap * ((gap > _SAME) & scene.rules.allows(x))


def without_repeats(scene: Scene, points: Tensor) -> Tensor:
    """`points` [b, q, d], rounded, with each repeat moved to the nearest point that is untried.

    There are fewer than q if the space runs out.
    """
    points = scene.rules.space.snap(points)
    earlier = torch.cdist(points, points, torch.inf).le(_SAME).tril(-1).any(-1)
    repeated = earlier | (nearest_distance(points, scene.taken) <= _SAME)
    if not repeated.any():
        return points
    x, gap = untried(scene, points.shape[-2])
    open_, picks = (gap > 0) & (nearest_distance(x, points, ~repeated) > _SAME), []
    for point, bad in zip(points.split(1, -2), repeated.split(1, -1), strict=True):
        if (bad & ~open_.any(-1, keepdim=True)).any():
            continue
        row = (x - point).norm(dim=-1).where(open_, torch.inf).argmin(-1, keepdim=True)
        picks.append(take_rows(x, row).where(bad[..., None], point))
        open_ &= (x - picks[-1]).norm(dim=-1) > _SAME
    return torch.cat([points[:, :0], *picks], -2)
