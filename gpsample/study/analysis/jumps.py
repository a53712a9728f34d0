"""A jump in an output, in words."""

from typing import Any

from torch import Tensor

from gpsample.core import figure
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample_kernels import nearest_index

_MOST_NAMED = 4  # inputs, in the direction of a border


def jump_in(model: Any, output: str, space: Space) -> str:
    """How far and where `output` jumps, by its `model` of the cube of `space`, if it does."""
    if (branched := model.in_cube.branched) is None or not branched.border.found:
        return ""
    border, used = branched.border, branched.results.isfinite()
    dim = len(space.axes)
    x = border.x[:, :dim]  # without any fidelity
    beyond, others = x[border.second], x[used & ~border.second]
    across = beyond - others[nearest_index(beyond, others)]
    closest = across.norm(dim=-1).argsort(stable=True)[: max(len(beyond) // 2, 3)]
    middles = (beyond - across / 2)[closest]
    step = (branched.second.predict_mean(middles) - branched.first.predict_mean(middles)).median()
    size = f"{'up' if step > 0 else 'down'} by about {figure(step.abs().item(), least=2)}"
    where = _direction(-border.classifier.slope[:dim], space)
    return (
        f"{output} jumps {size} at a border{where}, beyond which lie {len(beyond)} of the "
        f"{int(used.sum())} runs. Each side has a model of its own."
    )


def _direction(normal: Tensor, space: Space) -> str:
    """The inputs that lead over a border with this `normal` [d], which is 0 unless it is flat."""
    steep = (normal.abs() > 0.4 * normal.abs().max()).nonzero()[:, 0].tolist()
    names = [space.names[space.axes[axis]] for axis in steep]
    has_choice = any(isinstance(space.inputs[name], Choice) for name in names)
    if not names or len(names) > _MOST_NAMED or has_choice:
        return ""
    sides = ["high" if normal[axis] > 0 else "low" for axis in steep]
    return " towards " + " and ".join(map("{} {}".format, sides, names))
