"""Which constraints a design presses against."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample.constraints import Limits
from gpsample.strategies.search import with_jacobian

_TIGHT = 5e-3  # the distance to a limit, in the unit cube


def tight(
    limits: Limits, values: Tensor, field: Callable[[Tensor], Tensor], x: Tensor
) -> list[str]:
    """The quantities whose limit lies within 0.5% of the inputs' ranges from `x` [1, 1, d].

    `values` [k] are the quantities there, and `field` maps points [1, m, d] to them [k, 1, m].
    """
    if not limits:
        return []
    with torch.inference_mode(False):
        _, jacobian = with_jacobian(lambda at: limits.excess(field(at)), x.clone(), len(limits))
    close = limits.excess(values).abs() <= _TIGHT * jacobian[0, 0].norm(dim=-1)
    rows = limits.by_side(torch.arange(len(values), device=x.device))[close].tolist()
    return [name for row, name in enumerate(limits.intervals) if row in rows]
