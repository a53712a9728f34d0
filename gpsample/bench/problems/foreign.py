"""Problems from elsewhere: BoTorch's test functions, and users' own in torch or NumPy."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError
from gpsample.space.cheap import Cheap
from gpsample.space.space import Space


def from_botorch(test: Any) -> Problem:
    """A BoTorch test function as a problem to minimise, whether or not it was negated."""
    test = test() if isinstance(test, type) else test
    sign = 1 if getattr(test, "_is_minimization_by_default", True) else -1
    optimum, optimizers = (getattr(test, name, None) for name in ("_optimal_value", "_optimizers"))
    count = getattr(test, "num_constraints", 0)
    problem = Problem(
        type(test).__name__.lower(),
        partial(_objective, test, sign),
        test.bounds.T.tolist(),
        math.nan if optimum is None else sign * optimum,
        (*map(tuple, optimizers or ()),),
        {f"g{i + 1}": partial(_breach, test, i) for i in range(count)},
        noise=test.noise_std or 0.0,
    )
    if (count := getattr(test, "num_objectives", 1)) == 1:
        return problem
    names = ["y", *(f"y{number}" for number in range(2, count + 1))]
    functions = {name: partial(_one_of, test, sign, index) for index, name in enumerate(names)}
    return replace(
        problem,
        function=functions.pop("y"),
        optimum=getattr(test, "_max_hv", None) or math.nan,
        objectives=functions,
        reference={k: sign * float(v) for k, v in zip(names, test._ref_point, strict=True)},
    )


def _objective(test: Any, sign: int, x: Tensor) -> Tensor:
    return sign * test.evaluate_true(x.to(test.bounds.device)).to(x)


def _one_of(test: Any, sign: int, index: int, x: Tensor) -> Tensor:
    return _objective(test, sign, x)[..., index]


def _breach(test: Any, index: int, x: Tensor) -> Tensor:
    return -test.evaluate_slack_true(x.to(test.bounds.device))[..., index].to(x)


def on_tensors(problem: Problem) -> Problem:
    """`problem` with functions that take and give tensors of any batch shape."""
    if isinstance(problem.function, _Adapted):
        return problem
    adapted = {
        name: _Adapted(function, problem.name if name == "y" else name, problem.space)
        for name, function in problem.functions.items()
    }
    named = {kind: getattr(problem, kind) for kind in ("limits", "objectives", "outputs")}
    others: Any = {kind: own and {k: adapted[k] for k in own} for kind, own in named.items()}
    return replace(problem, function=adapted["y"], **others)


def arrays_of(problem: Problem) -> dict[str, tuple[int, ...]]:
    """The shape of each output that is an array, among a user's own functions."""
    own = {name: f for name, f in problem.functions.items() if isinstance(f, _Adapted)}
    return {name: f._cheap.shape for name, f in own.items() if f._cheap.shape}


@dataclass(frozen=True)
class _Adapted:
    function: Function
    name: str
    space: Space = field(repr=False)

    @cached_property
    def _cheap(self) -> Cheap:
        return Cheap(self.function, self.name, self.space, CPU, arrays=True)

    def __call__(self, x: Tensor) -> Tensor:
        return self._cheap.at(x)


def trade_off(kind: str, *sizes: int) -> Problem:
    """BoTorch's problem of that `kind` with several objectives."""
    from botorch.test_functions import multi_objective  # BoTorch is slow to import

    try:
        return from_botorch(getattr(multi_objective, kind)(*sizes))
    except ValueError as error:
        raise InputError(f"{kind} cannot have these sizes: {error}") from None
