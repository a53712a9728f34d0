"""What to do next, in sentences that several goals share."""

import math

from torch import Tensor

from gpsample.space.inputs import Choice
from gpsample.study.analysis.answer import Answer

_LATE = 0.25  # the last share of the runs, in which a gain shows that the search has not settled
GAIN = 0.01  # of the whole gain, or of the volume, which is worth more runs


def late_runs(answer: Answer) -> int:
    """How many runs make up the last quarter."""
    return math.ceil(_LATE * len(answer.study))


def on_bounds(answer: Answer, x: Tensor) -> list[str]:
    """The inputs that are at an end of their range in the design `x` [d]."""
    space, names = answer.study.space, []
    for (name, value), entry in zip(space.point(x).items(), space.inputs.values(), strict=True):
        entry = getattr(entry, "nominal", entry)
        has_ends = entry.count > 2 and not (
            isinstance(entry, Choice) or getattr(entry, "periodic", False)
        )
        if has_ends and value is not None:
            names += [name] * (
                min(value - entry.low, entry.high - value) <= 1e-6 * (entry.high - entry.low)
            )
    listed = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
    return [f"Widen the range of {listed} if you can, as the design is at its end."] * bool(names)
