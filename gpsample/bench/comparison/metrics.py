"""The metrics of each kind of goal. Only these see a problem's optimum and noise-free values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.reduced import Reduced
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, unknown
from gpsample.engine.data.designs import Grid, Sobol
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis import particles
from gpsample_kernels import Stream
from gpsample_kernels.distances import exact_distances, squared_distances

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


class OptimumMetrics(Metrics):
    """Regret, and the metrics of Sasena (2002, 4.3)."""

    signs: ClassVar = dict.fromkeys(["regret", "best", "recommended_regret", "distance", "box"], 1)
    signs |= {"top": -1, "cumulative_regret": 1}

    @property
    def recommends(self) -> bool:
        """Whether the model's own best design is measured."""
        wanted = self.problem.noise or self.plan.metric == "recommended_regret"
        return bool(wanted) and not math.isnan(self.optimum)

    @property
    def throughout(self) -> bool:
        return self.recommends

    def offers(self, x: Tensor) -> list[str]:
        return [*self.of_samples(x, x[..., 0], 0, {}), *["recommended_regret"] * self.recommends]

    @cached_property
    def optimum(self) -> float:
        """The best value, if it is known; without candidates, a problem knows only its minimum."""
        if self.problem.candidates is not None:
            return self.sign("best") * self._losses[0].item()
        return self.problem.optimum if self.sign("best") > 0 else math.nan

    @cached_property
    def _losses(self) -> Tensor:
        """The losses [m] of the feasible candidates, from the least."""
        rows = self.problem.candidates.to(self.stream.device)
        losses = self.plan.goal.loss(self.problem.function(rows))
        if not (usable := self.feasible(rows) & losses.isfinite()).any():
            raise InputError(f"No candidate of {self.problem.name} is feasible and has a value.")
        return losses[usable].sort().values

    def sign(self, name: str) -> int:
        return -1 if name == "best" and self.plan.goal.senses == (-1,) else self.signs[name]

    def usual(self) -> Measure:
        """Within 1% of the optimum, or within 0.01 of an optimum of 0."""
        if math.isnan(self.optimum):
            return Measure("best", self.sign("best"), math.nan)
        return Measure("regret", 1, regret_target(self.optimum, self.problem.precision))

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """The true value of the sample that looks best, and how near the run has come."""
        loss = self.plan.goal.loss(y).where(self.feasible(x) & y.isfinite(), math.inf)
        lowest, leader = loss.cummin(-1)
        truth = self.problem.function(x) if self.problem.noise else y
        best = truth.gather(-1, leader).where(lowest.isfinite(), self.sign("best") * math.inf)
        columns = {"best": best}
        if not math.isnan(self.optimum):
            columns["regret"] = (self.sign("best") * (best - self.optimum)).clamp_min(0)
        if not (math.isnan(self.optimum) or self.problem.limits or self.problem.space.levels):
            each = (self.sign("best") * (truth - self.optimum)).clamp_min(0)
            columns["cumulative_regret"] = each.nan_to_num(math.inf, math.inf).cumsum(-1)
        if self.problem.candidates is not None:
            last = self._losses[math.ceil(_TOP * len(self._losses)) - 1]
            found = (self.plan.goal.loss(truth) <= last + 1e-12 * last.abs()) & loss.isfinite()
            columns["top"] = found.double().cumsum(-1) / (self._losses <= last).sum()
        if not math.isnan(self.optimum) and self.problem.optimizers:
            own, aims = map(self.problem.active, (x, x.new_tensor(self.problem.optimizers)))
            distance = exact_distances(own, aims).amin(-1).gather(-1, leader)
            columns["distance"] = distance.where(lowest.isfinite(), math.inf)
            own, aims = map(self.problem.active_unit, (x, x.new_tensor(self.problem.optimizers)))
            columns["box"] = exact_distances(own, aims, math.inf).amin(-1).cummin(-1).values
        return {name: values[:, old:] for name, values in columns.items()}

    def of_recommended(self, x: Tensor) -> Columns:
        """The true regret [b] of the designs `x` [b, d]; infinite for one that is not feasible."""
        regret = (self.sign("best") * (self.problem.function(x) - self.optimum)).clamp_min(0)
        return {"recommended_regret": regret.where(self.feasible(x) & regret.isfinite(), math.inf)}

    def of_model(self, scene: Scene) -> Columns:
        """Sasena's RMS: the RMSE on 900 points, divided by 30."""
        design = Grid(30) if self.dim == 2 else Sobol(900)
        unit = self.test_points(lambda: design.sample(self.dim, self.stream))
        return {"rms": metrics.rmse(*self.errors(scene, unit)) / 30}


class CalibrationMetrics(OptimumMetrics):
    """The regret in the misfit. The model of that one number is not what a calibration goes by."""

    recommends = False

    def of_model(self, scene: Scene) -> Columns:
        return {}


class ApproximationMetrics(Metrics):
    """The model's error at feasible test points: a grid up to two inputs, Sobol points beyond."""

    signs: ClassVar = dict.fromkeys(metrics.ERRORS, 1)

    def usual(self) -> Measure:
        """RMSE, with no target."""
        return Measure("rmse", 1, math.nan)

    @cached_property
    def test(self) -> Tensor:
        """The test points [m, d] of the unit cube."""
        design = {1: Grid(1000), 2: Grid(64)}.get(self.dim, Sobol(8192))
        unit = self.test_points(lambda: design.sample(self.dim, self.stream))
        return unit[self.feasible(self.problem.space.from_unit(unit))]

    def of_model(self, scene: Scene) -> Columns:
        """RMSE, NAD, the integrated error, and at the end the share within 1.96 stds."""
        if isinstance(self.problem, Reduced) and self.problem.is_curve(scene.rules.target.name):
            mean, std, truth = self.problem.predicted(scene, self.test)
            columns = {name: error(mean, truth) for name, error in metrics.ERRORS.items()}
            return columns | {"coverage": ((mean - truth).abs() <= 1.96 * std).double().mean(-1)}
        mean, truth = self.errors(scene, self.test)
        columns = {name: error(mean, truth) for name, error in metrics.ERRORS.items()}
        if scene.observed.x.shape[-2] >= self.plan.budget:
            std = scene.marginal.in_cube.predict(self.valued(self.test)[0]).std
            columns["coverage"] = ((mean - truth).abs() <= 1.96 * std).double().mean(-1)
        return columns


class RegionMetrics(Metrics):
    """How much of the true region has been sampled, and how well the model draws it."""

    signs: ClassVar = {"recall": -1, "share": -1, "f1": -1, "fill_distance": 1}

    def usual(self) -> Measure:
        """A recall of 0.95; or with a fidelity, where few samples count, that F1."""
        return Measure("f1" if self.problem.space.levels else "recall", -1, 0.95)

    @cached_property
    def _test(self) -> tuple[Tensor, dict[str, Tensor]]:
        count = max(2048, min(16384, 2**21 // self.dim))
        unit = self.test_points(lambda: self.stream.fork("test").uniform(count, self.dim))
        return unit, self.problem.exactly(self.problem.space.from_unit(unit))

    @cached_property
    def _limits(self) -> list[tuple[str, Tensor, Tensor, Tensor]]:
        """Each bounded output's name, true limits and std.

        A best value that the problem does not know is taken from the test points.
        """
        unit, outputs = self._test
        feasible, zero = self.feasible(self.problem.space.from_unit(unit)), unit.new_zeros(())
        limits = [(name, zero - math.inf, zero) for name in self.problem.limits]
        for part in self.plan.goal.parts:
            y = outputs[name := part.output or "y"].where(feasible, math.nan)
            y = torch.cat([y, y.new_tensor([self.problem.optimum if name == "y" else math.nan])])
            low, high = part.limits(y, zero)
            limits.append((name, low, high))
        return [(*row, outputs[row[0]].nan_to_num(0, 0, 0).std()) for row in limits]

    def outside(self, x: Tensor) -> Tensor:
        """How far [...] `x` [..., d] is from the true region; at most 0 inside."""
        y = self.problem.exactly(x)
        gaps = [(low - y[k]).maximum(y[k] - high) / unit for k, low, high, unit in self._limits]
        return torch.stack(gaps).amax(0).nan_to_num(math.inf)

    @cached_property
    def reference(self) -> Tensor:
        """Uniform points [m, a] of the true region, in the inputs that matter."""

        def chances(unit: Tensor) -> Callable[[float], Tensor]:
            gap = self.outside(self.problem.space.from_unit(unit))
            return lambda slack: (gap <= slack).double().log()

        if self.problem.candidates is None:
            drawn = particles.draw(chances, self.dim, self.stream)
        else:
            drawn = particles.among(self._test[0], chances(self._test[0])(0), self.stream)
        if drawn.integral == 0:
            raise InputError(f"No point of {self.problem.name} was found in the goal's region.")
        return self.problem.active_unit(self.problem.space.from_unit(drawn.x))

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Share inside, recall and fill distance."""
        new, inside = self.problem.active_unit(x[:, old:]), self.outside(x[:, old:]) <= 0
        inside &= self.problem.space.cost_of(x[:, old:]) == 1
        gaps = squared_distances(new, self.reference).where(inside[..., None], math.inf)
        gaps = gaps.cummin(1).values.minimum(kept.get("gaps", gaps.new_tensor(math.inf)))
        count = inside.cumsum(-1) + kept.get("count", 0)
        kept.update(gaps=gaps[:, -1:], count=count[:, -1:])
        return {
            "share": count / torch.arange(old + 1, x.shape[1] + 1, device=x.device).double(),
            "recall": (gaps <= self.plan.radius**2).double().mean(-1),
            "fill_distance": gaps.amax(-1).clamp_min(0).sqrt(),
        }

    def of_model(self, scene: Scene) -> Columns:
        """F1 of the region as the study has it, its own threshold included."""
        unit = self.problem.space.snap(self._test[0])
        predicted = scene.limits.holds(scene.model.predict_median(unit)) & scene.rules.allows(unit)
        return {"f1": metrics.f1(predicted, self.outside(self.problem.space.from_unit(unit)) <= 0)}
