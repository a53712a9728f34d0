"""Borders in an answer: where runs start to crash, and where an output jumps.

The letters are k outputs, b seeds, m points and d inputs of the unit cube.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.ascent import with_jacobian
from gpsample.engine.search.output_limits import OutputLimits
from gpsample.engine.search.scene import Scene

CRASH = "crash"  # the name of the border beyond which runs crash, among those of constraints
LIKELY_CRASH = 0.5  # the probability above which a point counts as one that crashes
TIGHT = 5e-3  # the distance to a limit, in the unit cube
_LEAST_STEP = 0.02  # across a border, so that it passes an optimum that merely lies beside one
_LIKELY = 1.2816  # stds, for a chance of 90%
_VERY_LIKELY = 1.645  # stds, for a chance of 95%
_POSSIBLE = 2.0  # stds, within which a border may still lie: about as far as the runs bracket it


def log_within(model: Model, x: Tensor) -> Callable[[OutputLimits], Tensor]:
    """Return ln P [b, m] that the outputs at `x` are within some limits, as a function of those.

    The `model` is of the latent outputs. One that jumps counts as the mixture of its branches.
    """
    branched = model.branched
    if branched is None:
        outputs = model.predict(x)
        return lambda limits: limits.log_probability(outputs)

    def of_mixture(limits: OutputLimits) -> Tensor:
        low, high = limits
        return branched.log_expectation(x, lambda y: log_gpoi(y.mean, y.std, low, high)).sum(0)

    return of_mixture


def crash_excess(scene: Scene, x: Tensor) -> Tensor:
    """Return [b, m], positive where `x` [b, m, d] may lie beyond the border of crashes.

    Crashes that show no border leave no place that sure, so there a chance of 84% will do.
    """
    if scene.crashes is None or scene.failure_classifier is None:
        return torch.full_like(x[..., 0], -1)
    mean, std = scene.crashes.moments(x)
    margin = (_POSSIBLE * std).where(scene.failure_classifier.bordered, std)
    return (margin - mean).where(scene.crashed.any(-1, keepdim=True), -1)


def jump_excess(branched: Branched, x: Tensor) -> Tensor:
    """Return [b, m], positive where `x` [b, m, d] may lie on either side of some output's jump."""
    mean, std = branched.border.moments(x)
    return (_POSSIBLE * std - mean.abs()).amax(0)


def constraint_excess(scene: Scene, branched: Branched, x: Tensor) -> Tensor:
    """Return [b, m], positive where a constraint of a latent `scene` is under 90% likely to hold.

    The mixture's chance is too flat to climb by. So each branch must either be ruled out or obey
    the limit, which keeps that chance above 90%.
    """
    limits = scene.constraints
    border = branched.border.moments(x)
    # Where there is a jump, a branch has only part of the 10%, as the border takes the rest.
    has_jump = branched.border.found[..., None]
    stds = torch.full_like(border.std, _LIKELY).masked_fill(has_jump, _VERY_LIKELY)
    scale = limits.by_side(scene.ranges.clamp_min(1e-150))
    excesses = []
    for branch, side in (branched.first, 1), (branched.second, -1):
        mean, std = branch.moments(x)
        breaks = (limits.excess(mean) + limits.by_side(stds * std)) / scale
        is_possible = limits.by_side(side * border.mean + _POSSIBLE * border.std)
        excesses.append(breaks.minimum(is_possible))
    return torch.cat(excesses, -1).amax(-1)


def likelier_mean(model: Model, x: Tensor, branch_at: Tensor) -> Tensor:
    """Return the outputs [k, b, m] at `x`, on the branches likelier at `branch_at` [b, 1, d]."""
    branched = model.branched
    if branched is None:
        return model.moments(x).mean
    first = branched.first.moments(x).mean
    second = branched.second.moments(x).mean
    return model.unwarp(first.where(branched.border.score(branch_at) >= 0, second))


def tight_borders(scene: Scene, x: Tensor, with_model: bool) -> list[str]:
    """Return the borders that hold back the design `x` [1, 1, d] of one seed.

    They are "crash", the name of an output that jumps beyond its limit, or "jump in y" for an
    objective y that jumps to worse values.
    """
    branched = scene.model.branched if with_model else None
    names = []
    if branched is not None:
        for row, name in _harmful_jumps(scene, branched, x).items():
            if _holds_back(scene, branched[row].border.moments, x, with_model):
                names.append(name)
    believed = scene.without_unconfirmed_crashes()
    if believed.crashes is None or believed.failure_classifier is None:
        return names
    has_border = believed.failure_classifier.bordered
    if has_border and _holds_back(scene, believed.crashes.moments, x, with_model):
        names.append(CRASH)
    return names


def _harmful_jumps(scene: Scene, branched: Branched, x: Tensor) -> dict[int, str]:
    """By row, the names of the jumps whose far side at `x` is infeasible or worse."""
    first = branched.first.predict_mean(x)
    second = branched.second.predict_mean(x)
    on_first = branched.border.score(x) >= 0
    near = scene.model.unwarp(first.where(on_first, second))
    far = scene.model.unwarp(second.where(on_first, first))
    low, high = scene.rules.modelled.ends
    breaks = ((far < low) | (far > high)).flatten().tolist()
    senses = dict(zip(scene.rules.outputs.goal_rows, scene.goal.senses, strict=False))
    harmful = {}
    for row in branched.border.found[:, 0].nonzero().flatten().tolist():
        name = scene.rules.outputs.names[row]
        if breaks[row]:
            harmful[row] = name
        elif senses.get(row, 0) * (far - near)[row].item() > 0:
            harmful[row] = f"jump in {name}"
    return harmful


def _holds_back(
    scene: Scene, moments: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, with_model: bool
) -> bool:
    """Whether a border, where a latent function of these `moments` is 0, is tight at `x`.

    Runs only bracket a border. So for an optimum it counts if it may be that close, and if a step
    across it, straight or downhill, would improve the objective.
    """
    mean, std = (field.item() for field in moments(x))
    side = math.copysign(1, mean)
    inward = _gradient(lambda at: side * moments(at)[0], x)
    slope = inward.norm().item()
    gap = abs(mean) - TIGHT * slope
    if not (with_model and len(scene.goal.senses) == 1):
        return gap <= 0
    if gap > _POSSIBLE * std or slope == 0:
        return False

    def loss(at: Tensor) -> Tensor:
        outputs = likelier_mean(scene.model, at, branch_at=x)
        return scene.goal.loss(scene.rules.target.mean(at, outputs))

    directions = normalize(torch.stack([inward, _gradient(loss, x)]), dim=-1, eps=1e-300)
    length = max(2 * abs(mean) / slope, _LEAST_STEP)  # twice the distance to the border
    steps = (x - length * directions).clamp(0, 1)
    is_across = side * moments(steps)[0] < 0
    return bool((is_across & (loss(steps) < loss(x))).any())


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient [d] at `x` [1, 1, d] of a `function` from points [1, m, d] to [1, m]."""
    with torch.inference_mode(False):
        _, jacobian = with_jacobian(lambda at: function(at)[..., None], x.clone(), 1)
    return jacobian[0, 0, 0]
