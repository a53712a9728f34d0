"""How a comparison scores its runs. Only metrics see a problem's optimum and noise-free values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.reduced import simulation_of
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, unknown
from gpsample.engine.search.scene import Scene
from gpsample_kernels import Stream

Columns = dict[str, Tensor]
_MOST_TESTED_CANDIDATES = 16384


class Measure(NamedTuple):
    """The metric that ranks the strategies on one problem.

    Attributes:
        name: The metric's name.
        sign: 1 if lower is better, and −1 if higher is.
        target: The value at which a run counts as solved; NaN if there is none.
    """

    name: str
    sign: int
    target: float

    @classmethod
    def read(cls, stored: list[Any]) -> "Measure":
        """Return the measure that was `stored`."""
        name, sign, target = stored
        return cls(name, sign, math.nan if target is None else target)

    def stored(self) -> list[Any]:
        """Return it as JSON can hold it."""
        return [self.name, self.sign, None if math.isnan(self.target) else self.target]

    def reached(self, values: Tensor) -> Tensor:
        """Return where `values` are as good as the target, in their shape."""
        return self.sign * values <= self.sign * self.target


class Metrics(ABC):
    """Measures runs on one problem. Its reference points are the same for every run.

    A subclass needs `signs`, `usual`, and `of_samples` or `of_model`.

    Attributes:
        signs: The metrics that can rank runs, with 1 where lower is better and −1 where higher is.
        unranked: The names of any others that it reports.
        linear: Those of a built-in goal that are not errors which fall towards 0, so that a plot
            never puts them on a log scale.
        allows_scatter: Whether it can score a problem whose inputs scatter.
        problem: The problem, with any curves and derived numbers reduced to plain numbers.
        plan: The comparison's settings, such as `plan.goal` and `plan.budget`.
        dim: The number of axes of the unit cube.
        stream: Random numbers that are the same in every comparison.
        measure: The metric that ranks the runs: the user's choice, or else the `usual` one.
    """

    signs: ClassVar[dict[str, int]]
    unranked: ClassVar[tuple[str, ...]] = ()
    linear: ClassVar[tuple[str, ...]] = ()
    allows_scatter: ClassVar[bool] = False

    def __init__(self, problem: Problem, plan: Plan, device: torch.device) -> None:
        self.simulation = simulation_of(problem, plan)
        self.problem = self.simulation.problem
        self.plan = plan
        self.dim = len(problem.space.axes)
        self.stream = Stream.from_seeds(torch.tensor(0, device=device)).fork("judge")
        self.user_signs = {metric.name: metric.sign for metric in plan.metrics}
        self.measure = self._chosen_measure()

    # What a subclass may override

    @abstractmethod
    def usual(self) -> Measure:
        """Return the metric and the target that apply unless the user names others."""

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Return by name the metrics [b, n − old] after each sample that is new.

        Args:
            x: All the samples [b, n, d] so far, in the problem's units.
            y: Their values [b, n] of the goal's output, with noise.
            old: How many of them have been scored by earlier calls.
            kept: These runs' own dict, in which to carry work from one call to the next.
        """
        return {}

    def of_model(self, scene: Scene) -> Columns:
        """Return by name the metrics [b] of the scene's model."""
        return {}

    def recommended(self, scene: Scene) -> Tensor | None:
        """Return the model's best designs [b, 1, d] in the unit cube, if they are to be scored."""
        return None

    def of_recommended(self, x: Tensor) -> Columns:
        """Return by name the metrics [b] of those designs `x` [b, d], in the problem's units."""
        return {}

    @property
    def throughout(self) -> bool:
        """Whether the model is measured as the run goes, and not only at its end."""
        return True

    def offers(self, x: Tensor) -> list[str]:
        """Return the metrics that can rank runs on this problem, by a trial on `x` [1, n, d]."""
        return [*self.of_samples(x, x[..., 0], 0, {}), *self.signs]

    def sign(self, name: str) -> int:
        """Return 1 if lower values of the metric are better, and −1 if higher ones are."""
        return self.signs[name]

    # What a subclass may use

    def feasible(self, x: Tensor) -> Tensor:
        """Return [...], true where `x` [..., d] obeys the constraints and is at the last level."""
        at_last_level = x[..., 0].isfinite() & (self.problem.space.cost_of(x) == 1)
        obeys = [limit(x) <= 0 for limit in self.problem.limits.values()]
        return torch.stack([at_last_level, *obeys]).all(0)

    def active_unit(self, x: Tensor) -> Tensor:
        """Return the inputs [..., a] of `x` [..., d] that matter, as shares of their ranges."""
        if self.problem.projection is None:
            return self.problem.space.to_unit(x)
        return self.problem.active(x)

    def test_points(self, otherwise: Callable[[], Tensor]) -> Tensor:
        """Return points [m, d] of the cube to test a model at: candidates, if there are any."""
        candidates = self.problem.candidates
        if candidates is None:
            return otherwise()
        shuffled = self.stream.fork("rows").uniform(len(candidates)).argsort(stable=True)
        rows = shuffled[:_MOST_TESTED_CANDIDATES]
        return self.problem.space.to_unit(candidates.to(rows.device)[rows])

    def true_values(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return those points [m, d] of `unit` at which the function has a value, and that [m]."""
        unit = self.problem.space.snap(unit)
        truth = self.problem.function(self.problem.space.from_unit(unit))
        has_value = truth.isfinite()
        return unit[has_value], truth[has_value]

    def _chosen_measure(self) -> Measure:
        usual = self.usual()
        for name in self.user_signs:
            if name in self.signs or name in self.unranked:
                raise InputError(f"There is a metric {name!r} already; rename yours.")
        name = self.plan.metric or usual.name
        if name not in self.signs and name not in self.user_signs:
            raise unknown("metric", name, self.signs | self.user_signs)
        sign = self.user_signs[name] if name in self.user_signs else self.sign(name)
        target = self.plan.target
        if target is None:
            target = usual.target if name == usual.name else math.nan
        return Measure(name, sign, target)
