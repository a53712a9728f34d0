"""The metrics of a whole function."""

import math
from functools import cached_property
from typing import ClassVar

from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import (
    Columns,
    Measure,
    Metrics,
)
from gpsample.bench.comparison.reduced import Reduced
from gpsample.engine.data.designs import Grid, Sobol
from gpsample.engine.search.scene import Scene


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
