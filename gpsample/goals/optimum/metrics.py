"""The metrics of an optimum."""

import math
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import (
    _TOP,
    Columns,
    Measure,
    Metrics,
    regret_target,
)
from gpsample.core import InputError
from gpsample.engine.data.designs import Grid, Sobol
from gpsample.engine.search.scene import Scene
from gpsample_kernels.distances import exact_distances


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
