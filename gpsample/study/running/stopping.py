"""Rules that end a run before its budget is spent (Sasena 2002, 7.4).

These serve several goals. A rule for one goal alone is in that goal's folder.
"""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from gpsample import registry
from gpsample.core import Count, NonNegative, Settings, Several, Values, figure, options
from gpsample.core.errors import InputError, unknown
from gpsample.engine.acquisition.improvement import lcb, log_ei
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.goal import Goal
from gpsample.metrics import ERRORS
from gpsample.study.study import Study

_SAMPLES_PER_INPUT = 10  # from which a leave-one-out error is believed


class Rule(Settings, ABC):
    """A reason to stop. It is checked after each batch.

    Attributes:
        serves: The kind of goal that it applies to.
    """

    serves: ClassVar[type] = Goal

    @abstractmethod
    def check(self, study: Study, seconds: float) -> str:
        """Return why `study` should stop after running for `seconds`; empty if it should go on."""


StopLike: TypeAlias = Rule | str | Callable[[Study], object] | Iterable[Any] | None


@dataclass(frozen=True)
class Target(Rule):
    """Stop once a feasible sample is as good as `value`."""

    value: float
    serves = OptimumGoal

    def __post_init__(self) -> None:
        options.real(self.value, "Target's value")

    def check(self, study: Study, seconds: float) -> str:
        shortfall = study.goal.loss(study.y[study.feasible] - self.value)
        if (shortfall <= 0).any():
            return f"target: {study.output} reached {figure(self.value)}"
        return ""


@dataclass(frozen=True)
class SmallImprovement(Rule):
    """Stop once the largest expected improvement is under `share` of the outputs' range."""

    share: NonNegative = 1e-4
    serves = OptimumGoal

    def check(self, study: Study, seconds: float) -> str:
        def expected_improvement(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
            return log_ei(mean, std, best).exp()

        gain = study._assessment.prospect(expected_improvement)
        return f"small-ei: the largest EI is {gain:.2g} of the range" if gain < self.share else ""


@dataclass(frozen=True)
class ConfidenceBound(Rule):
    """Stop once no bound ŷ − bσ beats the best sample by `share` of the outputs' range."""

    b: NonNegative = 2
    share: NonNegative = 1e-3
    serves = OptimumGoal

    def check(self, study: Study, seconds: float) -> str:
        def gain_of_bound(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
            return lcb(mean - best, std, best, b=self.b)

        gain = study._assessment.prospect(gain_of_bound)
        return f"bound: no point is better at {self.b:g} σ" if gain <= self.share else ""


@dataclass(frozen=True, eq=False)
class Accuracy(Rule):
    """Stop once the model's error is at most `target`; see `Study.accuracy`.

    Leave-one-out knows nothing of what no sample has hit. It is therefore believed only from ten
    samples per input, and once the model does twice as well as the outputs' mean.
    """

    target: NonNegative
    metric: str = "rmse"
    test: tuple[Values, Values] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metric not in ERRORS:
            raise unknown("metric", self.metric, ERRORS)
        is_pair = isinstance(self.test, tuple | list) and len(self.test) == 2
        if self.test is not None and not is_pair:
            raise InputError("Accuracy's test must be a pair: points, and their results.")

    def check(self, study: Study, seconds: float) -> str:
        y = study.y[study.y.isfinite()]
        dim = len(study.space.free)
        leaves_one_out = self.test is None
        fewest_samples = _SAMPLES_PER_INPUT * dim if leaves_one_out else dim + 1
        if len(y) < fewest_samples:
            return ""
        error = study.accuracy(self.metric, self.test)
        if error > self.target:
            return ""
        if leaves_one_out and y.std() > 0 and study.diagnose().rmse > y.std() / 2:
            return ""
        source = "leave-one-out" if leaves_one_out else "test"
        return f"accuracy: the {source} {self.metric} is {error:.3g}"


@dataclass(frozen=True)
class FeasibleCount(Rule):
    """Stop once `count` samples obey every constraint."""

    count: Count = 1

    def check(self, study: Study, seconds: float) -> str:
        feasible = int(study.feasible.sum())
        return f"feasible: {feasible} found" if feasible >= self.count else ""


@dataclass(frozen=True)
class Stalled(Rule):
    """Stop once the last `count` samples lie within `tolerance` of each other, in the unit cube."""

    count: Several = 3
    tolerance: NonNegative = 1e-3

    def check(self, study: Study, seconds: float) -> str:
        last = study.space.to_unit(study.x[study.at_last_level][-self.count :])
        stalled = len(last) == self.count and torch.pdist(last).max() <= self.tolerance
        return f"stalled: the last {self.count} samples coincide" if stalled else ""


@dataclass(frozen=True)
class WallTime(Rule):
    """Start no more batches after `seconds`."""

    seconds: NonNegative

    def check(self, study: Study, seconds: float) -> str:
        return f"time: {self.seconds:g} s have passed" if seconds >= self.seconds else ""


@dataclass(frozen=True)
class _UserRule(Rule):
    """A user's function of the study, which returns a reason or else whether to stop."""

    function: Callable[[Study], object]

    def check(self, study: Study, seconds: float) -> str:
        verdict = self.function(study)
        if isinstance(verdict, str):
            return verdict
        name = getattr(self.function, "__name__", "the rule")
        return f"stop: {name} held" if verdict else ""


_SHARED_RULES: dict[str, Callable[..., Rule]] = {
    "target": Target,
    "small-ei": SmallImprovement,
    "bound": ConfidenceBound,
    "accuracy": Accuracy,
    "feasible": FeasibleCount,
    "stalled": Stalled,
    "time": WallTime,
}
# A chain and not a copy, since the goals' rules import this module.
RULES: Mapping[str, Callable[..., Rule]] = ChainMap(
    registry.STOPPING_RULES,  # type: ignore[arg-type]
    _SHARED_RULES,
)


def as_rules(stop: StopLike, goal: Goal) -> list[Rule]:
    """Return the rules that `stop` gives: one or several objects, short forms or functions."""
    if stop is None:
        return []
    if isinstance(stop, str):
        stop = options.build(stop, RULES, "stopping rule")
    elif isinstance(stop, Iterable):
        return [rule for item in stop for rule in as_rules(item, goal)]
    elif callable(stop) and not isinstance(stop, type):
        stop = _UserRule(stop)
    if not isinstance(stop, Rule):
        raise InputError(f"stop must be a rule such as 'target:0.5' or a function, not {stop!r}.")
    if not isinstance(goal, stop.serves):
        raise InputError(f"The stopping rule {stop} cannot serve the goal {type(goal).__name__}.")
    return [stop]
