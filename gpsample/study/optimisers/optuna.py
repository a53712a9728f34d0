"""Optuna's samplers behind `ask` and `tell`."""

import inspect
import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU
from gpsample.core.errors import optional_package, unknown
from gpsample.space.inputs import Choice, Input, Levels
from gpsample.space.space import Space
from gpsample.study.optimisers.ask_tell import AskTell

_SAME_POINT = 1e-3  # of each range
_SAMPLERS = {
    "gp": "GPSampler",
    "tpe": "TPESampler",
    "cma-es": "CmaEsSampler",
    "nsga-ii": "NSGAIISampler",
}


def is_sampler(thing: Any) -> bool:
    """Return whether `thing` is the class of one of Optuna's samplers, or a partial of that."""
    unwrapped = getattr(thing, "func", thing)
    return isinstance(unwrapped, type) and hasattr(unwrapped, "sample_relative")


def optuna(sampler: Any = "gp") -> AskTell:
    """One of Optuna's samplers: gp, tpe, cma-es or nsga-ii, or the class of any."""
    if isinstance(sampler, str):
        if sampler not in _SAMPLERS:
            raise unknown("sampler of Optuna", sampler, _SAMPLERS)
        if sampler == "cma-es":  # which Optuna would only miss after the first design
            optional_package("cmaes", "suites")
        sampler = getattr(optional_package("optuna", "suites").samplers, _SAMPLERS[sampler])
    return AskTell(partial(OptunaStudy, sampler))


class _RunningTrial(NamedTuple):
    """A trial that awaits its result, and its `point` in the inputs' own units."""

    point: list[float]
    trial: Any


class OptunaStudy:
    """An Optuna study that takes and gives rows of numbers."""

    def __init__(self, sampler: Any, space: Space, seed: int, objectives: int) -> None:
        package = optional_package("optuna", "suites")
        if getattr(sampler, "func", sampler).__name__ == "CmaEsSampler":
            optional_package("cmaes", "suites")
        takes_seed = "seed" in inspect.signature(sampler).parameters
        verbosity = package.logging.get_verbosity()
        package.logging.set_verbosity(package.logging.WARNING)  # or it announces every study
        with warnings.catch_warnings(action="ignore"):  # that a feature is experimental
            self.study = package.create_study(
                sampler=sampler(seed=seed % 2**32) if takes_seed else sampler(),
                directions=["minimize"] * objectives,
            )
        package.logging.set_verbosity(verbosity)

        self.space = space
        self.failed_state = package.trial.TrialState.FAIL
        self.distributions = {
            name: _distribution(package.distributions, entry)
            for name, entry in space.inputs.items()
        }
        self.running: list[_RunningTrial] = []

    def ask(self, count: int) -> list[list[float]]:
        """Return the points of `count` new trials."""
        points = []
        for _ in range(count):
            trial = self.study.ask(self.distributions)
            point = [_value(entry, trial.params[name]) for name, entry in self.space.inputs.items()]
            self.running.append(_RunningTrial(point, trial))
            points.append(point)
        return points

    def tell(self, x: NDArray[Any], y: NDArray[Any], constraints: Any = None) -> None:
        """End the trials at `x` [n, d], with the losses `y` and the `constraints` [n, c]."""
        for row, (point, losses) in enumerate(zip(x, y, strict=True)):
            trial = self._trial_at(point)
            violations = [] if constraints is None else constraints[row]
            if not np.isfinite(np.append(losses, violations)).all():
                self.study.tell(trial, state=self.failed_state)
                continue
            for index, violation in enumerate(violations):
                trial.set_constraint(f"g{index}", float(violation))
            self.study.tell(trial, losses.tolist())

    def keep_running(self, pending: Tensor) -> None:
        """Fail the trials that are not among the `pending` points [p, d]: they will never run."""
        matches = [self._pop_running(point) for point in pending.numpy()]
        for abandoned in self.running:
            self.study.tell(abandoned.trial, state=self.failed_state)
        self.running = [match for match in matches if match is not None]

    def _pop_running(self, point: NDArray[Any]) -> _RunningTrial | None:
        """Remove and return the running trial that `point` is, but for rounding, if any."""
        if not self.running:
            return None
        rows = [point.tolist()] + [running.point for running in self.running]
        unit = self.space.to_unit(self.space.nearest(self.space.read(rows, device=CPU)))
        distance, row = (unit[1:] - unit[0]).abs().amax(-1).min(0)
        return self.running.pop(int(row)) if distance <= _SAME_POINT else None

    def _trial_at(self, point: NDArray[Any]) -> Any:
        """The running trial at `point`, or a new one if that was never asked for."""
        running = self._pop_running(point)
        if running is not None:
            return running.trial
        parameters = {
            name: _parameter(entry, value)
            for (name, entry), value in zip(self.space.inputs.items(), point.tolist(), strict=True)
        }
        self.study.enqueue_trial(parameters)
        return self.study.ask(self.distributions)


def _distribution(kinds: Any, entry: Input) -> Any:
    """Optuna sees a choice or a level by its index. A step is left to our own rounding."""
    if isinstance(entry, Choice):
        return kinds.CategoricalDistribution(list(range(entry.count)))
    if isinstance(entry, Levels):
        return kinds.IntDistribution(0, len(entry.values) - 1)
    step = None if entry.log else entry.step
    return kinds.FloatDistribution(entry.low, entry.high, entry.log, step)


def _value(entry: Input, parameter: float) -> float:
    """The value of an input, for Optuna's `parameter`."""
    if isinstance(entry, Choice):
        return entry.codes[int(parameter)]
    return entry.values[int(parameter)] if isinstance(entry, Levels) else float(parameter)


def _parameter(entry: Input, value: float) -> float:
    """Optuna's parameter for the `value` of an input."""
    if isinstance(entry, Levels):
        return min(range(len(entry.values)), key=lambda i: math.fabs(entry.values[i] - value))
    if isinstance(entry, Choice):
        return entry.index_of(value)
    return min(max(value, entry.low), entry.high)
