"""Borders in an answer: where runs start to crash, and where an output jumps.

The letters are k outputs, b seeds, m points and d inputs of the unit cube.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.criteria import log_gpoi
from gpsample.models.jumps.branched import Branched
from gpsample.models.model import Model
from gpsample.search import Scene
from gpsample.search.ascent import with_jacobian
from gpsample.search.output_limits import OutputLimits
from gpsample.search.scatter.limit_states import CRASH

TIGHT = 5e-3  # the distance to a limit, in the unit cube
_SAFE = 1.2816  # stds, for a chance of 90%
_POSSIBLE = 2.0  # stds, within which a border may still lie


def log_within(model: Model, x: Tensor) -> Callable[[OutputLimits], Tensor]:
    """ln P [b, m] that the outputs at `x` are within some limits, as a function of those.

    The `model` is of the latent outputs. One that jumps counts as the mixture of its branches.
    """
    branched = model.branched
    if branched is None:
        outputs = model.predict(x)
        return lambda limits: limits.log_probability(outputs)
    return lambda limits: branched.log_expectation(x, lambda y: log_gpoi(*y, *limits)).sum(0)


def crash_excess(scene: Scene, x: Tensor) -> Tensor:
    """[b, m], positive where a run at `x` [b, m, d] is less than 90% likely to succeed."""
    if scene.crashes is None:
        return torch.full_like(x[..., 0], -1)
    mean, std = scene.crashes.moments(x)
    return (_SAFE * std - mean).where(scene.crashed.any(-1, keepdim=True), -1)


def jump_excess(branched: Branched, x: Tensor) -> Tensor:
    """[b, m], positive where some output's branch at `x` [b, m, d] is less than 90% sure."""
    mean, std = branched.border.moments(x)
    return (_SAFE * std - mean.abs()).amax(0)


def constraint_excess(scene: Scene, branched: Branched, x: Tensor) -> Tensor:
    """[b, m], positive where a constraint of a latent `scene` is less than 90% likely to hold.

    The mixture's chance is too flat to climb by. So each branch must either be ruled out or obey
    the limit, which keeps that chance above 90%.
    """
    limits = scene.constraints
    border = branched.border.moments(x)
    # The doubt is shared between the two branches, where there are two.
    stds = torch.full_like(border.std, _SAFE).masked_fill(branched.border.found[..., None], 1.645)
    scale = limits.by_side(scene.ranges.clamp_min(1e-150))
    excesses = []
    for branch, side in (branched.first, 1), (branched.second, -1):
        mean, std = branch.moments(x)
        breaks = (limits.excess(mean) + limits.by_side(stds * std)) / scale
        is_possible = limits.by_side(side * border.mean + stds * border.std)
        excesses.append(breaks.minimum(is_possible))
    return torch.cat(excesses, -1).amax(-1)


def likelier_mean(model: Model, x: Tensor) -> Tensor:
    """The predicted outputs [k, b, m] at `x` on their likelier branches, differentiably."""
    branched = model.branched
    if branched is None:
        return model.moments(x).mean
    first = branched.first.moments(x).mean
    second = branched.second.moments(x).mean
    return model.unwarp(first.where(branched.border.score(x) >= 0, second))


def tight_borders(scene: Scene, x: Tensor, with_model: bool) -> list[str]:
    """The borders that hold back the design `x` [1, 1, d] of one seed.

    They are "crash", the name of an output that jumps beyond its limit, or "jump in y" for an
    objective y that jumps to worse values.
    """
    branched = scene.model.branched if with_model else None
    if branched is None and scene.crashes is None:
        return []
    descent = _descent(scene, x) if with_model else None
    names = []
    if branched is not None:
        for row, name in _harmful_jumps(scene, branched, x).items():
            if _holds_back(branched[row].border.moments, x, descent):
                names.append(name)
    believed = scene.without_doubted_crashes().crashes
    if believed is not None and _holds_back(believed.moments, x, descent):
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


def _descent(scene: Scene, x: Tensor) -> Tensor | None:
    """The direction [d] in which the objective improves at `x`; None unless there is just one."""
    if len(scene.goal.senses) != 1:
        return None

    def loss(at: Tensor) -> Tensor:
        return scene.goal.loss(scene.rules.target.mean(at, likelier_mean(scene.model, at)))

    return -_gradient(loss, x)


def _holds_back(
    moments: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, descent: Tensor | None
) -> bool:
    """Whether a border, where a latent function of these `moments` is 0, is tight at `x`.

    Runs only bracket a border. So it also counts if it may be close, and the `descent` leads to it.
    """
    mean, std = (field.item() for field in moments(x))
    outward = _gradient(lambda at: moments(at)[0].abs(), x).neg()
    gap = abs(mean) - TIGHT * outward.norm().item()
    is_ahead = descent is not None and (descent * outward).sum().item() > 0
    return gap <= _POSSIBLE * std * is_ahead


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """[d], at `x` [1, 1, d] of a `function` from points [1, m, d] to [1, m]."""
    with torch.inference_mode(False):
        _, jacobian = with_jacobian(lambda at: function(at)[..., None], x.clone(), 1)
    return jacobian[0, 0, 0]
