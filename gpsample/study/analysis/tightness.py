"""Which constraints and borders hold a design back."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.data.limits import Limits
from gpsample.engine.optimize.ascent import with_jacobian
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.borders import TIGHT, likelier_mean, tight_borders
from gpsample.study.analysis.results import Sample


def tight_at(assessment: Assessment, sample: Sample) -> list[str]:
    """Return the constraints whose limit lies within 0.5% of the inputs' ranges from `sample`.

    The border of crashes and that of a jump count too, if they hold the design back.
    """
    rules = assessment.results.rules
    scene = assessment.scene()
    x = rules.space.to_unit(sample.x.to(rules.device))[None, None]
    outputs = x.new_tensor([sample.outputs.get(name, math.nan) for name in rules.outputs.names])
    cheap = _tight(rules.cheap, rules.cheap_values(x)[:, 0, 0], rules.cheap_values, x)
    modelled = _tight(rules.modelled, outputs, lambda at: likelier_mean(scene.model, at, x), x)
    with computing():
        with_model = assessment.strategy.needs_model and assessment.has_model
        borders = tight_borders(scene, x, with_model)
    return list(dict.fromkeys(modelled + cheap + borders))


def _tight(
    limits: Limits, values: Tensor, predict: Callable[[Tensor], Tensor], x: Tensor
) -> list[str]:
    """The quantities whose limit is within `TIGHT` of `x` [1, 1, d], to first order.

    `values` [k] are the quantities there, and `predict` maps points [1, m, d] to them [k, 1, m].
    """
    if not limits:
        return []
    with torch.inference_mode(False):
        _, jacobian = with_jacobian(lambda at: limits.excess(predict(at)), x.clone(), len(limits))
    close = limits.excess(values).abs() <= TIGHT * jacobian[0, 0].norm(dim=-1)
    rows = limits.by_side(torch.arange(len(values), device=x.device))[close].tolist()
    return [name for row, name in zip(limits.rows, limits.intervals, strict=True) if row in rows]
