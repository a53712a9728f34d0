"""Problems from elsewhere: BoTorch's test functions, and users' own in torch or NumPy."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from gpsample.core.arrays import CPU
from gpsample.core.errors import InputError
from gpsample.problems.problem import Function, Problem
from gpsample.question.cheap import Cheap
from gpsample.question.space import Space


def from_botorch(test: Any) -> Problem:
    """A BoTorch test function as a problem to minimise, whether or not it was negated."""
    test = test() if isinstance(test, type) else test
    if getattr(test, "num_objectives", 1) > 1:
        raise InputError(
            f"{type(test).__name__} has several objectives; choose a function with one."
        )
    sign = 1 if getattr(test, "_is_minimization_by_default", True) else -1
    optimum, optimizers = (getattr(test, name, None) for name in ("_optimal_value", "_optimizers"))
    count = getattr(test, "num_constraints", 0)
    return Problem(
        type(test).__name__.lower(),
        partial(_objective, test, sign),
        test.bounds.T.tolist(),
        math.nan if optimum is None else sign * optimum,
        (*map(tuple, optimizers or ()),),
        {f"g{i + 1}": partial(_breach, test, i) for i in range(count)},
        noise=test.noise_std or 0.0,
    )


def _objective(test: Any, sign: int, x: Tensor) -> Tensor:
    return sign * test.evaluate_true(x.to(test.bounds.device)).to(x)


def _breach(test: Any, index: int, x: Tensor) -> Tensor:
    return -test.evaluate_slack_true(x.to(test.bounds.device))[..., index].to(x)


def on_tensors(problem: Problem) -> Problem:
    """`problem` with functions that take and give tensors of any batch shape."""
    if isinstance(problem.function, _Adapted):
        return problem
    limits = {name: _Adapted(g, name, problem.space) for name, g in problem.limits.items()}
    function = _Adapted(problem.function, problem.name, problem.space)
    return replace(problem, function=function, limits=limits)


@dataclass(frozen=True)
class _Adapted:
    function: Function
    name: str
    space: Space = field(repr=False)

    @cached_property
    def _cheap(self) -> Cheap:
        return Cheap(self.function, self.name, self.space, CPU)

    def __call__(self, x: Tensor) -> Tensor:
        return self._cheap.at(x)
