"""Problems from elsewhere: BoTorch's test functions, and users' own in torch or NumPy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError
from gpsample.outputs.quantities import CurveQuantity
from gpsample.space.cheap import Cheap
from gpsample.space.space import Space


def from_botorch(test: Any) -> Problem:
    """Return a BoTorch test function as a problem to minimise, whether or not it was negated."""
    if isinstance(test, type):
        test = test()
    sign = 1 if getattr(test, "_is_minimization_by_default", True) else -1
    optimum = getattr(test, "_optimal_value", None)
    optimizers = getattr(test, "_optimizers", None) or ()
    constraints = range(getattr(test, "num_constraints", 0))
    problem = Problem(
        name=type(test).__name__.lower(),
        function=partial(_objective, test, sign),
        space=test.bounds.T.tolist(),
        optimum=math.nan if optimum is None else sign * optimum,
        optimizers=tuple(tuple(point) for point in optimizers),
        limits={f"g{index + 1}": partial(_violation, test, index) for index in constraints},
        noise=test.noise_std or 0.0,
    )
    count = getattr(test, "num_objectives", 1)
    if count == 1:
        return problem

    names = ["y", *(f"y{number}" for number in range(2, count + 1))]
    objectives = {name: partial(_one_objective, test, sign, i) for i, name in enumerate(names)}
    reference = zip(names, test._ref_point, strict=True)
    first = objectives.pop("y")
    return replace(
        problem,
        function=first,
        objectives=objectives,
        optimum=getattr(test, "_max_hv", None) or math.nan,
        reference={name: sign * float(value) for name, value in reference},
    )


def trade_off(kind: str, *sizes: int) -> Problem:
    """Return the problem for BoTorch's class `kind`, which has several objectives."""
    from botorch.test_functions import multi_objective  # BoTorch is slow to import

    try:
        return from_botorch(getattr(multi_objective, kind)(*sizes))
    except ValueError as error:
        raise InputError(f"{kind} cannot have these sizes: {error}") from None


def _objective(test: Any, sign: int, x: Tensor) -> Tensor:
    return sign * test.evaluate_true(x.to(test.bounds.device)).to(x)


def _one_objective(test: Any, sign: int, index: int, x: Tensor) -> Tensor:
    return _objective(test, sign, x)[..., index]


def _violation(test: Any, index: int, x: Tensor) -> Tensor:
    """BoTorch's slack is positive where a constraint holds, and a problem's limit negative."""
    return -test.evaluate_slack_true(x.to(test.bounds.device))[..., index].to(x)


def is_adapted(problem: Problem) -> bool:
    """Return whether `problem` has come from `on_tensors`."""
    return isinstance(problem.function, _Adapted)


def on_tensors(problem: Problem) -> Problem:
    """Return `problem` with functions that take and give tensors of any batch shape."""
    if is_adapted(problem):
        return problem

    def adapted(functions: Mapping[str, Function] | None) -> Any:
        if not functions:
            return functions
        return {name: _Adapted(f, name, problem.space) for name, f in functions.items()}

    return replace(
        problem,
        function=_Adapted(problem.function, problem.name, problem.space),
        limits=adapted(problem.limits),
        objectives=adapted(problem.objectives),
        outputs=adapted(problem.outputs),
    )


def curves_of(problem: Problem) -> dict[str, CurveQuantity]:
    """Return the outputs that are arrays, by name. Only a user's own functions can give one."""
    return {
        name: CurveQuantity(name, function.shape)
        for name, function in problem.functions.items()
        if isinstance(function, _Adapted) and function.shape
    }


@dataclass(frozen=True)
class _Adapted:
    """A function of [m, d] in any library, which is tried out when it is first used."""

    function: Function
    name: str
    space: Space = field(repr=False)

    def __call__(self, x: Tensor) -> Tensor:
        return self._cheap.at(x)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value at one point."""
        return self._cheap.shape

    @cached_property
    def _cheap(self) -> Cheap:
        return Cheap(self.function, self.name, self.space, CPU, arrays=True)
