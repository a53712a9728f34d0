"""The built-in problems by name."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from gpsample.errors import unknown
from gpsample.problems import functions, thesis
from gpsample.problems.problem import Problem
from gpsample.space import Space

_PROBLEMS: dict[str, Problem] = {}


def _add(
    name: str,
    function: Callable[[Tensor], Tensor],
    bounds: Sequence[tuple[float, float]],
    optimum: float,
    *optimizers: tuple[float, ...],
) -> None:
    _PROBLEMS[name] = Problem(name, function, Space(bounds), optimum, optimizers)


_add(
    "branin",
    functions.branin,
    [(-5, 10), (0, 15)],
    5 / (4 * math.pi),
    (-math.pi, 12.275),
    (math.pi, 2.275),
    (3 * math.pi, 2.475),
)
_add("hartmann3", functions.hartmann3, [(0, 1)] * 3, -3.86278, (0.114589, 0.555649, 0.852547))
_add(
    "hartmann6",
    functions.hartmann6,
    [(0, 1)] * 6,
    -3.322368,
    (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301),
)
_PROBLEMS.update({problem.name: problem for problem in thesis.PROBLEMS})


def names() -> list[str]:
    """The names of the built-in problems."""
    return list(_PROBLEMS)


def get(name: str) -> Problem:
    """The built-in problem called `name`."""
    key = str(name).lower().replace("_", "-")
    if key not in _PROBLEMS:
        raise unknown("problem", name, _PROBLEMS)
    return _PROBLEMS[key]
