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
    """Return how many runs a cheap level gets before it is judged."""
    return min(2 * dim + 2, 20)


def choose_levels(scene: Scene, x: Tensor, left: Tensor | None, with_model: bool) -> Tensor:
    """Return the levels [b, q] for the points `x` [b, q, d].

    Args:
        left: The cost [b] that is left to spend, if there is a budget.
        with_model: Whether there is a model to ask. Without one, a point gets the last level
            unless a cheap one is still short of its first runs.
    """
    count, dim = x.shape[-2:]
    costs = x.new_tensor(scene.rules.space.costs)
    last = len(costs) - 1
    all_levels = torch.arange(len(costs), device=x.device)
    runs = (scene.task[..., None] == all_levels).sum(-2)  # [b, l], at each level
    fewest = torch.full_like(all_levels, fewest_cheap(dim)).where(all_levels < last, FEWEST_LAST)
    model = None
    if with_model:
        scene = scene.latent()
        model = scene.model

    levels = []
    unseen = scene.tagged_pending  # the points that the model has yet to be conditioned on
    for index, point in enumerate(x.split(1, -2)):
        if model is None:
            level = torch.full_like(runs[:, 0], last)
        else:
            if unseen.shape[-2]:
                model = model.condition(unseen, model.predict_median(unseen))
            level = _most_informative(scene, model, point, costs)

        last_is_due = runs[:, -1] < _LEAST_SHARE * (runs * costs).sum(-1) - ROUNDING
        if left is not None and scene.goal.senses:
            # Only a run of the last level can be an answer, and a batch's first is its best hope.
            last_is_due |= left - (count - index) * costs[level] < 1 - ROUNDING
        too_few = runs < fewest
        level = too_few.byte().argmax(-1).where(too_few.any(-1), level)
        level = level.masked_fill(last_is_due | too_few[:, -1], last)

        levels.append(level)
        runs = runs + (level[:, None] == all_levels)
        if left is not None:
            left = left - costs[level]
        unseen = torch.cat([point, level[:, None, None].to(x)], -1)
    return torch.stack(levels, -1).to(x) if levels else x[..., 0]


def _most_informative(scene: Scene, model: Model, point: Tensor, costs: Tensor) -> Tensor:
    """The level [b] at `point` [b, 1, d] that removes most of the last's variance for its cost."""
    shares = _variance_removed(model, point, len(costs))
    shares[:, :-1] *= _worth_of_cheap_run(scene, model, point)
    return (shares / costs).argmax(-1)


def _variance_removed(model: Model, point: Tensor, count: int) -> Tensor:
    """The share [b, l] of the last level's variance at `point` that a run at each would remove.

    It is the mean over the outputs.
    """
    levels = torch.arange(count, device=point.device).to(point).expand(len(point), -1)
    at_each_level = torch.cat([point.expand(-1, count, -1), levels[..., None]], -1)
    covariance = model.in_cube.covariance(at_each_level)[..., -1]
    variance = model.in_cube.predict(at_each_level).std.square()
    with_noise = variance + model.noise_at(at_each_level).square()
    return (covariance.square() / (with_noise * variance[..., -1:])).clamp_max(1).mean(0)


def _worth_of_cheap_run(scene: Scene, model: Model, point: Tensor) -> Tensor | float:
    """A factor [b, 1], which is near 0 where `point` is sure to beat the best sample."""
    if len(scene.goal.senses) != 1:
        return 1.0
    mean, std = map(scene.rules.target.of, model.in_cube.predict(point))
    best = scene.goal.loss(scene.y).where(scene.observed.feasible, torch.inf).amin(-1, keepdim=True)
    gain = (best - scene.goal.loss(mean)).relu().nan_to_num(0, 0)
    return (std / std.hypot(_SETTLED * gain)).square()
