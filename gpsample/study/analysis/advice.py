"""What to do next, in sentences that several goals share."""

import math
from typing import Any

from torch import Tensor

from gpsample.space.inputs import Choice, Input
from gpsample.study.analysis.answer import Answer

GAIN = 0.01  # the share of a search's whole progress that is worth more runs
_LATE = 0.25  # the last share of the runs, in which a gain shows that the search has not settled
_AT_END = 1e-6  # the distance from a bound, as a share of the range, that counts as none
_MOST_NAMED = 5  # inputs in a sentence


def late_runs(answer: Answer) -> int:
    """Return how many runs make up the last quarter."""
    return math.ceil(_LATE * len(answer.study))


def on_bounds(answer: Answer, x: Tensor) -> list[str]:
    """Return a sentence on the inputs that are at an end of their range in the design `x` [d]."""
    space = answer.study.space
    values = space.point(x)
    names = [name for name, entry in space.inputs.items() if _is_at_end(entry, values[name])]
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    return [f"Widen the range of {listed} if you can, as the design is at its end."]


def _is_at_end(entry: Input, value: Any) -> bool:
    """Whether `value` is at a bound that could be moved. That of an inactive input is None."""
    entry = getattr(entry, "nominal", entry)
    is_periodic = getattr(entry, "periodic", False)
    if value is None or entry.count <= 2 or isinstance(entry, Choice) or is_periodic:
        return False
    distance = min(value - entry.low, entry.high - value)
    return distance <= _AT_END * (entry.high - entry.low)
