"""The points that a study starts with."""

import numbers
from typing import TypeAlias

from torch import Tensor

from gpsample import options
from gpsample.arrays import CPU, Values, require_finite
from gpsample.designs import DESIGNS, Design, LatinHypercube
from gpsample.errors import InputError
from gpsample.space import Space
from gpsample_kernels.streams import Stream

Initial: TypeAlias = "int | str | Design | Values | None"


def default_size(dim: int, budget: int | None = None) -> int:
    """Ten points per input and one more, at most 51, and at most a third of a small `budget`."""
    size = min(10 * dim + 1, 51)
    return size if budget is None else min(size, budget, max(budget // 3, 2))


def initial_points(initial: Initial, space: Space, stream: Stream) -> Tensor:
    """The design [b, n, d] in the user's units, for the seeds of `stream` [b]."""
    if isinstance(initial, numbers.Number):
        size = options.whole(initial, "initial", least=0)
        initial = LatinHypercube(size) if size else []
    elif isinstance(initial, str):
        initial = options.build(initial, DESIGNS, "initial design")
    if isinstance(initial, Design):
        return space.from_unit(initial.sample(len(space.free), stream.fork("initial")))
    points = space.read(initial, "initial", CPU).detach()
    if points.ndim != 2:
        raise InputError(f"initial must have shape [n, {space.dim}], not {list(points.shape)}.")
    require_finite(points, "initial")
    if not (within := space.contains(points)).all():
        row = int(within.byte().argmin())
        raise InputError(f"Row {row} of initial lies outside the bounds; move it or widen them.")
    return points.to(stream.key.device).repeat(len(stream.key), 1, 1)
