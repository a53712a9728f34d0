"""A jump in an output, in words."""

from typing import Any

from torch import Tensor

from gpsample.core import figure
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.space.space import Space
from gpsample.study.analysis.words import steep_sides
from gpsample_kernels import nearest_index

_STEEP = 0.4  # the share of the largest slope from which an input is named
_MOST_NAMED = 4  # inputs, in the direction of a border
_FEWEST_PAIRS = 3  # of runs across a border, between which the jump is measured


def jump_in(model: Any, output: str, space: Space) -> str:
    """Return how far and where `output` jumps, by its `model` over `space`; or else empty."""
    branched = model.in_cube.branched
    if branched is None or not branched.border.found:
        return ""
    border = branched.border
    dim = len(space.axes)
    x = border.x[:, :dim]  # without any fidelity
    has_result = branched.results.isfinite()
    beyond = x[border.second]
    step = _median_step(branched, beyond=beyond, before=x[has_result & ~border.second])
    size = f"{'up' if step > 0 else 'down'} by about {figure(abs(step), least=2)}"

    normal = -border.classifier.slope[:dim]  # 0 unless the border is flat
    sides = steep_sides(normal, space, least_share=_STEEP, most=_MOST_NAMED)
    where = f" towards {' and '.join(sides)}" if sides else ""
    return (
        f"{output} jumps {size} at a border{where}, beyond which lie {len(beyond)} of the "
        f"{int(has_result.sum())} runs. Each side has a model of its own."
    )


def _median_step(branched: Branched, *, beyond: Tensor, before: Tensor) -> float:
    """The second branch less the first, midway between the closest runs [m, d] of the two sides."""
    across = beyond - before[nearest_index(beyond, before)]
    closest = across.norm(dim=-1).argsort(stable=True)[: max(len(beyond) // 2, _FEWEST_PAIRS)]
    middles = (beyond - across / 2)[closest]
    steps = branched.second.predict_mean(middles) - branched.first.predict_mean(middles)
    return steps.median().item()
