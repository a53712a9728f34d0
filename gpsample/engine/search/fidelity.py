"""At which fidelity to run a point: the one that tells most about the last level for its cost."""

import torch
from torch import Tensor

from gpsample.engine.models.model import Model
from gpsample.engine.search.scene import Scene

ROUNDING = 1e-9  # of a sum of costs
FEWEST_LAST = 3  # runs, from which ρ can be fitted
# The model can only be as sure of a cheap level as the last has let it become, and it is fitted to
# few runs of that. So the last always has this share of the cost.
_LEAST_SHARE = 1 / 3
_SETTLED = 0.1  # a std, as a share of the gain that is predicted


def fewest_cheap(dim: int) -> int:
    """The runs that a cheap level gets before it is judged."""
    return min(2 * dim + 2, 20)


def choose_levels(scene: Scene, x: Tensor, left: Tensor | None, with_model: bool) -> Tensor:
    """The levels [b, q] for the points `x` [b, q, d], with the cost [b] that is `left` to spend."""
    costs = x.new_tensor(scene.rules.space.costs)
    last, order = len(costs) - 1, torch.arange(len(costs), device=x.device)
    counts = (scene.task[..., None] == order).sum(-2)
    fewest = torch.full_like(order, fewest_cheap(x.shape[-1])).where(order < last, FEWEST_LAST)
    scene = scene.latent() if with_model else scene
    model, levels = scene.model if with_model else None, []
    new = scene.tagged_pending
    for index, point in enumerate(x.split(1, -2)):
        if model is not None:
            model = model.condition(new, model.predict_median(new)) if new.shape[-2] else model
            shares = _explained(model, point, len(costs))
            shares[:, :-1] *= _still_in_doubt(scene, model, point)
            level = (shares / costs).argmax(-1)
        else:
            level = torch.full_like(counts[:, 0], last)
        due = counts[:, -1] < _LEAST_SHARE * (counts * costs).sum(-1) - ROUNDING
        if left is not None and scene.goal.senses:
            # Only a run of the last level can be an answer, and a batch's first is its best hope.
            due |= left - (x.shape[-2] - index) * costs[level] < 1 - ROUNDING
        untried = counts < fewest
        level = untried.byte().argmax(-1).where(untried.any(-1), level)
        levels.append(level := level.masked_fill(due | untried[:, -1], last))
        counts = counts + (level[:, None] == order)
        left = None if left is None else left - costs[level]
        new = torch.cat([point, level[:, None, None].to(x)], -1)
    return torch.stack(levels, -1).to(x) if levels else x[..., 0]


def _explained(model: Model, point: Tensor, count: int) -> Tensor:
    """The share [b, l] of the last level's variance at `point` [b, 1, d] that each would remove.

    It is the mean over the outputs.
    """
    levels = torch.arange(count, device=point.device).to(point).expand(len(point), -1)
    each = torch.cat([point.expand(-1, count, -1), levels[..., None]], -1)
    covariance, variance = (
        model.in_cube.covariance(each)[..., -1],
        model.in_cube.predict(each).std.square(),
    )
    total = variance + model.noise_at(each).square()
    return (covariance.square() / (total * variance[..., -1:])).clamp_max(1).mean(0)


def _still_in_doubt(scene: Scene, model: Model, point: Tensor) -> Tensor | float:
    """[b, 1], near 0 where `point` is sure to beat the best sample, and only needs running."""
    if len(scene.goal.senses) != 1:
        return 1.0
    mean, std = map(scene.rules.target.of, model.in_cube.predict(point))
    best = scene.goal.loss(scene.y).where(scene.observed.feasible, torch.inf).amin(-1, keepdim=True)
    gain = (best - scene.goal.loss(mean)).relu().nan_to_num(0, 0)
    return (std / std.hypot(_SETTLED * gain)).square()
