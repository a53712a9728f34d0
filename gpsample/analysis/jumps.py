"""A jump in an output, in words."""

from typing import Any

import torch
from torch import Tensor

from gpsample.core import figure
from gpsample.question import Choice, Space
from gpsample_kernels import nearest_index

_MOST_NAMED = 4  # inputs, in the direction of a border


def jump_in(model: Any, output: str, space: Space) -> str:
    """How far and where `output` jumps, by its `model` of the cube of `space`, if it does."""
    if (branched := model.branched) is None or not branched.border.found:
        return ""
    border, used = branched.border, branched.results.isfinite()
    beyond, others = border.x[border.second], border.x[used & ~border.second]
    across = beyond - others[nearest_index(beyond, others)]
    closest = across.norm(dim=-1).argsort(stable=True)[: max(len(beyond) // 2, 3)]
    middles = (beyond - across / 2)[closest]
    step = (branched.second.predict_mean(middles) - branched.first.predict_mean(middles)).median()
    size = f"{'up' if step > 0 else 'down'} by about {figure(step.abs().item(), least=2)}"
    where = _direction(across / across.norm(dim=-1, keepdim=True).clamp_min(1e-300), space)
    return (
        f"{output} jumps {size} at a border{where}, beyond which lie {len(beyond)} of the "
        f"{int(used.sum())} runs. Each side has a model of its own."
    )


def _direction(crossings: Tensor, space: Space) -> str:
    """The inputs along which these unit steps [m, d] over the border agree, if they do."""
    mean = crossings.mean(0)
    steep = (mean.abs() > 0.4 * mean.abs().max()).nonzero()[:, 0].tolist()
    names = [space.names[space.axes[axis]] for axis in steep]
    has_choice = any(isinstance(space.inputs[name], Choice) for name in names)
    if torch.linalg.vector_norm(mean) < 0.5 or len(names) > _MOST_NAMED or has_choice:
        return ""
    sides = ["high" if mean[axis] > 0 else "low" for axis in steep]
    return " towards " + " and ".join(map("{} {}".format, sides, names))
