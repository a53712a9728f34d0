"""Optuna's samplers behind `ask` and `tell`."""

import inspect
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU
from gpsample.core.errors import optional_package, unknown
from gpsample.space.inputs import Choice, Input, Levels
from gpsample.space.space import Space
from gpsample.study.optimisers.ask_tell import AskTell

_SAME_POINT = 1e-3  # of each range
_SAMPLERS = {"gp": "GPSampler", "tpe": "TPESampler"}
_SAMPLERS |= {"cma-es": "CmaEsSampler", "nsga-ii": "NSGAIISampler"}


def is_sampler(thing: Any) -> bool:
    """Whether `thing` is the class of one of Optuna's samplers, or a partial of that."""
    inner = getattr(thing, "func", thing)
    return isinstance(inner, type) and hasattr(inner, "sample_relative")


def optuna(sampler: Any = "gp") -> AskTell:
    """One of Optuna's samplers: gp, tpe, cma-es or nsga-ii, or the class of any."""
    if isinstance(sampler, str):
        if sampler not in _SAMPLERS:
            raise unknown("sampler of Optuna", sampler, _SAMPLERS)
        if sampler == "cma-es":  # which Optuna would only miss after the first design
            optional_package("cmaes", "suites")
        sampler = getattr(optional_package("optuna", "suites").samplers, _SAMPLERS[sampler])
    return AskTell(partial(OptunaStudy, sampler))


class OptunaStudy:
    """An Optuna study that takes and gives rows of numbers."""

    def __init__(self, sampler: Any, space: Space, seed: int, objectives: int) -> None:
        package = optional_package("optuna", "suites")
        if getattr(sampler, "func", sampler).__name__ == "CmaEsSampler":
            optional_package("cmaes", "suites")
        seeded = {"seed": seed % 2**32} if "seed" in inspect.signature(sampler).parameters else {}
        level = package.logging.get_verbosity()
        package.logging.set_verbosity(package.logging.WARNING)  # or it announces every study
        with warnings.catch_warnings(action="ignore"):  # that a feature is experimental
            directions = ["minimize"] * objectives
            self.study = package.create_study(sampler=sampler(**seeded), directions=directions)
        package.logging.set_verbosity(level)
        self.space, self.inputs, self.failed = space, space.inputs, package.trial.TrialState.FAIL
        self.ranges = {k: _distribution(package.distributions, v) for k, v in self.inputs.items()}
        self.running: list[tuple[list[float], Any]] = []

    def ask(self, count: int) -> list[list[float]]:
        """The points of `count` new trials."""
        for _ in range(count):
            trial = self.study.ask(self.ranges)
            point = [_value(entry, trial.params[name]) for name, entry in self.inputs.items()]
            self.running.append((point, trial))
        return [point for point, _ in self.running[-count:]]

    def tell(self, x: NDArray[Any], y: NDArray[Any], constraints: Any = None) -> None:
        """End the trials at `x` [n, d]."""
        for row, (point, losses) in enumerate(zip(x, y, strict=True)):
            trial, limits = self._trial_at(point), [] if constraints is None else constraints[row]
            if not np.isfinite(np.append(losses, limits)).all():
                self.study.tell(trial, state=self.failed)
                continue
            for index, limit in enumerate(limits):
                trial.set_constraint(f"g{index}", float(limit))
            self.study.tell(trial, losses.tolist())

    def keep_running(self, pending: Tensor) -> None:
        """Fail the trials that are not among the `pending` points [p, d]: they will never run."""
        kept = [self._take(point) for point in pending.numpy()]
        for _, trial in self.running:
            self.study.tell(trial, state=self.failed)
        self.running = [*filter(None, kept)]

    def _take(self, point: NDArray[Any]) -> tuple[list[float], Any] | None:
        """Remove and give the running trial that `point` is, but for rounding; if there is one."""
        if not self.running:
            return None
        x = self.space.read([point.tolist(), *(asked for asked, _ in self.running)], device=CPU)
        unit = self.space.to_unit(self.space.nearest(x))
        gap, row = (unit[1:] - unit[0]).abs().amax(-1).min(0)
        return self.running.pop(int(row)) if gap <= _SAME_POINT else None

    def _trial_at(self, point: NDArray[Any]) -> Any:
        """The running trial at `point`, or a new one if that was never asked for."""
        if running := self._take(point):
            return running[1]
        pairs = zip(self.inputs.items(), point.tolist(), strict=True)
        self.study.enqueue_trial({name: _parameter(entry, value) for (name, entry), value in pairs})
        return self.study.ask(self.ranges)


def _distribution(kinds: Any, entry: Input) -> Any:
    """Optuna sees a choice or a level by its index. A step is left to our own rounding."""
    if isinstance(entry, Choice):
        return kinds.CategoricalDistribution([*range(entry.count)])
    if isinstance(entry, Levels):
        return kinds.IntDistribution(0, len(entry.values) - 1)
    step = None if entry.log else entry.step
    return kinds.FloatDistribution(entry.low, entry.high, entry.log, step)


def _value(entry: Input, parameter: float) -> float:
    if isinstance(entry, Choice):
        return entry.codes[int(parameter)]
    return entry.values[int(parameter)] if isinstance(entry, Levels) else float(parameter)


def _parameter(entry: Input, value: float) -> float:
    if isinstance(entry, Levels):
        return min(range(len(entry.values)), key=lambda i: math.fabs(entry.values[i] - value))
    if isinstance(entry, Choice):
        return entry.index_of(value)
    return min(max(value, entry.low), entry.high)
