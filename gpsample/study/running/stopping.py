"""Rules that end a run before its budget is spent (Sasena 2002, 7.4)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, TypeAlias

import torch

from gpsample import criteria
from gpsample.core import Count, NonNegative, Settings, Several, Values, figure, options
from gpsample.core.errors import InputError, unknown
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.goal import Goal
from gpsample.goals.pareto.analysis import TradeOff
from gpsample.goals.pareto.goal import Pareto
from gpsample.goals.reliability.goal import ChanceGoal
from gpsample.goals.reliability.robustness import Robustness
from gpsample.metrics import ERRORS
from gpsample.study.study import Study


class Rule(Settings, ABC):
    """A reason to stop. It is checked after each batch."""

    serves: ClassVar[type] = Goal

    @abstractmethod
    def check(self, study: Study, seconds: float) -> str:
        """Why `study` should stop after running for `seconds`; empty if it should go on."""


StopLike: TypeAlias = Rule | str | Callable[[Study], object] | Iterable[Any] | None


@dataclass(frozen=True)
class Target(Rule):
    """Stop once a feasible sample is as good as `value`."""

    value: float
    serves = OptimumGoal

    def __post_init__(self) -> None:
        options.real(self.value, "Target's value")

    def check(self, study: Study, seconds: float) -> str:
        reached = study.goal.loss(study.y[study.feasible] - self.value) <= 0
        return f"target: {study.output} reached {figure(self.value)}" if reached.any() else ""


@dataclass(frozen=True)
class SmallImprovement(Rule):
    """Stop once the largest expected improvement is under `share` of the outputs' range."""

    share: NonNegative = 1e-4
    serves = OptimumGoal

    def check(self, study: Study, seconds: float) -> str:
        gain = study._assessment.prospect(
            lambda mean, std, best: criteria.log_ei(mean, std, best).exp()
        )
        return f"small-ei: the largest EI is {gain:.2g} of the range" if gain < self.share else ""


@dataclass(frozen=True)
class ConfidenceBound(Rule):
    """Stop once no bound ŷ − bσ beats the best sample by `share` of the outputs' range."""

    b: NonNegative = 2
    share: NonNegative = 1e-3
    serves = OptimumGoal

    def check(self, study: Study, seconds: float) -> str:
        bound = partial(criteria.lcb, b=self.b)
        gain = study._assessment.prospect(lambda mean, std, best: bound(mean - best, std, best))
        return f"bound: no point is better at {self.b:g} σ" if gain <= self.share else ""


@dataclass(frozen=True)
class SmallHypervolumeGain(Rule):
    """Stop once the last `count` proposals have added under `share` of the front's hypervolume."""

    share: NonNegative = 1e-3
    count: Count = 10
    serves = Pareto

    def check(self, study: Study, seconds: float) -> str:
        if study._results.proposed < self.count:
            return ""
        reference = (front := TradeOff.of(study._assessment).samples).reference()
        before, now = (front.hypervolume(reference, n) for n in (len(study) - self.count, None))
        if now - before >= self.share * now:
            return ""
        return f"hypervolume: the last {self.count} samples added {1 - before / now:.2g} of it"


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
        if not (self.test is None or (isinstance(self.test, tuple | list) and len(self.test) == 2)):
            raise InputError("Accuracy's test must be a pair: points, and their results.")

    def check(self, study: Study, seconds: float) -> str:
        y, dim = study.y[study.y.isfinite()], len(study.space.free)
        if len(y) < (10 * dim if self.test is None else dim + 1):
            return ""
        if (error := study.accuracy(self.metric, self.test)) > self.target:
            return ""
        if self.test is None and y.std() > 0 and study.diagnose().rmse > y.std() / 2:
            return ""
        source = "leave-one-out" if self.test is None else "test"
        return f"accuracy: the {source} {self.metric} is {error:.3g}"


@dataclass(frozen=True)
class NarrowInterval(Rule):
    """Stop once the 95% interval of the probability of failure lies within `share` of its value.

    A run must have failed or nearly so. The last `count` runs must also have borne the estimate
    out: without them the interval was at most twice as wide, and held today's value.
    """

    share: NonNegative = 0.1
    count: Count = 4
    serves = ChanceGoal

    def check(self, study: Study, seconds: float) -> str:
        if study._results.proposed <= self.count or study.y.isfinite().sum() < self.count + 3:
            return ""
        value, low, high = (now := study.reliability()).estimate
        if max(high - value, value - low) > self.share * value or not now.has_seen_failure:
            return ""
        _, lower, higher = (
            Robustness.of(study._assessment).earlier(len(study) - self.count).estimate
        )
        if higher - lower > 4 * self.share * value or not lower <= value <= higher:
            return ""
        return f"interval: the probability is known within {self.share:.0%}"


@dataclass(frozen=True)
class FeasibleCount(Rule):
    """Stop once `count` samples obey every constraint."""

    count: Count = 1

    def check(self, study: Study, seconds: float) -> str:
        found = int(study.feasible.sum())
        return f"feasible: {found} found" if found >= self.count else ""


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
class _Own(Rule):
    function: Callable[[Study], object]

    def check(self, study: Study, seconds: float) -> str:
        verdict = self.function(study)
        if isinstance(verdict, str):
            return verdict
        return f"stop: {getattr(self.function, '__name__', 'the rule')} held" if verdict else ""


RULES: dict[str, Callable[..., Rule]] = {
    "target": Target,
    "small-ei": SmallImprovement,
    "bound": ConfidenceBound,
    "hypervolume": SmallHypervolumeGain,
    "accuracy": Accuracy,
    "interval": NarrowInterval,
    "feasible": FeasibleCount,
    "stalled": Stalled,
    "time": WallTime,
}


def as_rules(stop: StopLike, goal: Goal) -> list[Rule]:
    """The rules that `stop` gives: one or several objects, short forms or functions."""
    if stop is None:
        return []
    if isinstance(stop, str):
        stop = options.build(stop, RULES, "stopping rule")
    elif isinstance(stop, Iterable):
        return [rule for item in stop for rule in as_rules(item, goal)]
    elif callable(stop) and not isinstance(stop, type):
        stop = _Own(stop)
    if not isinstance(stop, Rule):
        raise InputError(f"stop must be a rule such as 'target:0.5' or a function, not {stop!r}.")
    if not isinstance(goal, stop.serves):
        raise InputError(f"The stopping rule {stop} cannot serve the goal {type(goal).__name__}.")
    return [stop]
