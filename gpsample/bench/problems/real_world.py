"""Real problems in many inputs, from the package bocode (Yu, Picard and Ahmed 2025)."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.bench.problems.foreign import on_tensors
from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, InputError, unknown, warn
from gpsample.core.errors import optional_package
from gpsample.core.scrubbing import scrubbed

_ROVER_BOUNDS = (-0.1, 1.1)  # of each way-point, for a course within the unit square


class _Source(NamedTuple):
    """A class of bocode, with any number of inputs that it is to be made with."""

    kind: str
    dim: int | None = None


_SOURCES = {
    "rover-60": _Source("Rover", 60),
    "rover-100": _Source("Rover", 100),
    "portfolio-170": _Source("PortfolioPort2"),
    "antenna-200": _Source("AntennaArray200"),
    "half-cheetah-102": _Source("HalfCheetahPolicySearchProblem"),
    "walker-102": _Source("Walker2DPolicySearchProblem"),
    "mopta-124": _Source("MOPTA08Car"),
    "lasso-180": _Source("LassoDNA"),
    "svm-388": _Source("SVM"),
}
_PENALTY = 10  # for each unit of MOPTA08's violations (Eriksson and Jankowiak 2021)


def real_world(functions: str | None = None) -> dict[str, Problem]:
    """Nine real problems in 60 to 388 inputs, from bocode. Rewards are negated.

    By default, one that cannot get its data or its simulator is left out, with a warning.

    Args:
        functions: Which of them, as in "rover-60+antenna-200".
    """
    _package()
    names = list(_SOURCES) if functions is None else str(functions).split("+")
    problems = {}
    for name in names:
        if name not in _SOURCES:
            raise unknown("real-world problem", name, _SOURCES)
        try:
            problems[name] = _problem(name)
        except InputError as error:
            if functions is not None:
                raise
            warn(f"{error} It is left out.")
    return problems


def _problem(name: str) -> Problem:
    """The problem of this `name`, once it has run: some fetch their data only then."""
    source = _SOURCES[name]
    try:
        native = _native(source)
        native.evaluate(native.sample(1, seed=0))
    except Exception as cause:  # a missing package, a download or a program, each in its own way
        raise InputError(f"{name} cannot be loaded: {scrubbed(str(cause))}") from None
    bounds = [_ROVER_BOUNDS] * native.dim if source.kind == "Rover" else list(native.bounds)
    return on_tensors(Problem(name, _NegatedReward(source), bounds))


@dataclass(frozen=True)
class _NegatedReward:
    """Only names its `source`, so that it can be pickled and can key stored runs."""

    source: _Source

    def __call__(self, x: Any) -> Any:
        points = torch.tensor(x.tolist(), dtype=torch.float64, device=CPU)
        if self.source.kind == "Rover":  # bocode takes shares of the bounds
            low, high = _ROVER_BOUNDS
            points = (points - low) / (high - low)
        try:
            return self._at(points)
        except ValueError:  # such as a path that no spline fits, which must not fail the others
            return np.array([self._or_failed(point) for point in points])

    def _at(self, points: Tensor) -> Any:
        with CPU, warnings.catch_warnings(action="ignore"):
            rewards, constraints = _native(self.source).evaluate(points)
        return (_PENALTY * constraints.relu().sum(-1) - rewards[:, 0]).numpy()

    def _or_failed(self, point: Tensor) -> float:
        try:
            return float(self._at(point[None])[0])
        except ValueError:
            return math.nan


@lru_cache(maxsize=len(_SOURCES))
def _native(source: _Source) -> Any:
    with CPU, warnings.catch_warnings(action="ignore"):
        kind = _package().get_problem(source.kind)
        return kind() if source.dim is None else kind(source.dim)


def _package() -> Any:
    with warnings.catch_warnings():  # or importing it would silence every warning for good
        return optional_package("bocode", "suites")
