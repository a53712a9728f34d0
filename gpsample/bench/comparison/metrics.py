"""The metrics of each kind of goal. Only these see a problem's optimum and noise-free values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample.bench.comparison.plan import Plan
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, unknown
from gpsample.engine.search.scene import Scene
from gpsample_kernels import Stream

Columns = dict[str, Tensor]
_MOST_ROWS, _TOP = 16384, 0.05  # of the candidates: those that test a model, and the best share


class Measure(NamedTuple):
    """The metric that ranks the strategies on one problem."""

    name: str
    sign: int  # 1 if lower is better, −1 if higher is
    target: float  # NaN if there is none

    @classmethod
    def read(cls, stored: list[Any]) -> "Measure":
        """The inverse of `stored`."""
        name, sign, target = stored
        return cls(name, sign, math.nan if target is None else target)

    def stored(self) -> list[Any]:
        """As JSON can hold it."""
        return [self.name, self.sign, None if math.isnan(self.target) else self.target]

    def reached(self, values: Tensor) -> Tensor:
        """Where `values` are as good as the target."""
        return self.sign * values <= self.sign * self.target


def regret_target(optimum: float, precision: float | None) -> float:
    """The regret at which a problem counts as solved: its `precision`, or 1% of its `optimum`."""
    return precision or 0.01 * (abs(optimum) or 1)


class Metrics(ABC):
    """Measures runs on one problem. Its reference points are the same for every run.

    A subclass lists its metrics in `signs`, with 1 where lower is better and −1 where higher is. It
    needs `usual`, and `of_samples` or `of_model`.
    """

    signs: ClassVar[dict[str, int]]

    def __init__(self, problem: Problem, plan: Plan, device: torch.device) -> None:
        self.problem, self.plan, self.dim = problem, plan, len(problem.space.axes)
        self.stream = Stream.from_seeds(torch.tensor(0, device=device)).fork("judge")
        usual, self.own_signs = self.usual(), {own.name: own.sign for own in plan.metrics}
        for name in self.own_signs.keys() & {*self.signs, "rms", "coverage"}:
            raise InputError(f"There is a metric {name!r} already; rename yours.")
        if (name := plan.metric or usual.name) not in (known := self.signs | self.own_signs):
            raise unknown("metric", name, known)
        target = usual.target if name == usual.name else math.nan
        target = target if plan.target is None else plan.target
        self.measure = Measure(name, self.own_signs.get(name) or self.sign(name), target)

    @property
    def throughout(self) -> bool:
        """Whether the model is measured as the run goes, and not only at its end."""
        return True

    @abstractmethod
    def usual(self) -> Measure:
        """The metric and target that apply unless the user names others."""

    @property
    def recommends(self) -> bool:
        """Whether the model's own best design is measured, by `of_recommended`."""
        return False

    def of_model(self, scene: Scene) -> Columns:
        """The metrics [b] of the scene's model."""
        return {}

    def of_recommended(self, x: Tensor) -> Columns:
        """The metrics [b] of the model's best designs `x` [b, d]."""
        return {}

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """The metrics [b, n − old] after each later one of `x` [b, n, d], with outputs `y` [b, n].

        `kept` is the run's own, for carrying work from one call to the next.
        """
        return {}

    def offers(self, x: Tensor) -> list[str]:
        """The metrics that can rank runs on this problem, going by a trial on `x` [1, n, d]."""
        return [*self.of_samples(x, x[..., 0], 0, {}), *self.signs]

    def sign(self, name: str) -> int:
        """1 if lower values of the metric are better, and −1 if higher ones are."""
        return self.signs[name]

    def feasible(self, x: Tensor) -> Tensor:
        """[...], true where `x` [..., d] obeys the problem's constraints, at the last level."""
        obeys = [g(x) <= 0 for g in self.problem.limits.values()]
        final = self.problem.space.cost_of(x) == 1
        return torch.stack([x[..., 0].isfinite() & final, *obeys]).all(0)

    def test_points(self, otherwise: Callable[[], Tensor]) -> Tensor:
        """Points [m, d] of the cube to judge a model at: the candidates, if there are any."""
        if (rows := self.problem.candidates) is None:
            return otherwise()
        some = self.stream.fork("rows").uniform(len(rows)).argsort(stable=True)[:_MOST_ROWS]
        return self.problem.space.to_unit(rows.to(some.device)[some])

    def valued(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the points `unit` [m, d] at which the function has a value, and that value."""
        unit = self.problem.space.snap(unit)
        truth = self.problem.function(self.problem.space.from_unit(unit))
        return unit[truth.isfinite()], truth[truth.isfinite()]

    def errors(self, scene: Scene, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions [b, m] and the truth [m] at those of `unit` that have a value."""
        unit, truth = self.valued(unit)
        return scene.marginal.predict_median(unit), truth
