"""The metrics of a model's accuracy, which serve any goal that names no others."""

import math
from functools import cached_property
from typing import ClassVar, cast

from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import Columns, Measure, Metrics
from gpsample.engine.data.designs import Grid, Sobol
from gpsample.engine.search.scene import Scene
from gpsample.outputs.composite import Composite

_STDS_OF_95_PERCENT = 1.96
_MOST_CURVE_VALUES = 2**19  # that are tested for one seed


class AccuracyMetrics(Metrics):
    """The model's error at feasible test points: a grid up to two inputs, Sobol points beyond."""

    signs: ClassVar = dict.fromkeys(metrics.ERRORS, 1)
    unranked = ("coverage",)

    def usual(self) -> Measure:
        """Return the RMSE, with no target."""
        return Measure("rmse", 1, math.nan)

    def of_model(self, scene: Scene) -> Columns:
        """Return RMSE, NAD, the integrated error, and the share of the truth within 1.96 stds."""
        quantity = self.simulation.quantity(scene.rules.target.name)
        if quantity.shape:
            return self._of_curve(scene, quantity.name)
        unit, truth = self.true_values(self._test)
        median = scene.marginal.predict_median(unit)
        columns = _errors(median, truth)
        if scene.observed.x.shape[-2] >= self.plan.budget:  # a std costs far more than a median
            std = scene.marginal.in_cube.predict(unit).std
            columns["coverage"] = _coverage(median, std, truth)
        return columns

    @cached_property
    def _test(self) -> Tensor:
        """The test points [m, d] of the unit cube."""
        design = {1: Grid(1000), 2: Grid(64)}.get(self.dim, Sobol(8192))
        unit = self.test_points(lambda: design.sample(self.dim, self.stream))
        return unit[self.feasible(self.problem.space.from_unit(unit))]

    def _of_curve(self, scene: Scene, name: str) -> Columns:
        """Return the metrics [b] over all the values of the curve `name`, at some test points."""
        space = self.problem.space
        model = cast(Composite, scene.model)
        basis, rows = model.reduction.place_of(name)
        stride = max(1, len(self._test) * basis.centre.shape[-1] // _MOST_CURVE_VALUES)
        unit = space.snap(self._test[::stride])

        truth = self.simulation.exact_values(name, space.from_unit(unit)).flatten()
        has_value = truth.isfinite()
        components = model.inner[rows].in_cube.predict(unit)
        curve = basis.only(name).moments(
            components.mean.movedim(0, -1), components.std.movedim(0, -1)
        )
        mean = curve.mean.flatten(1)[:, has_value]
        std = curve.std.flatten(1)[:, has_value]
        truth = truth[has_value]
        return _errors(mean, truth) | {"coverage": _coverage(mean, std, truth)}


def _errors(predicted: Tensor, truth: Tensor) -> Columns:
    return {name: error(predicted, truth) for name, error in metrics.ERRORS.items()}


def _coverage(predicted: Tensor, std: Tensor, truth: Tensor) -> Tensor:
    """Return the share [b] of the `truth` [m] that is within the 95% intervals [b, m]."""
    return ((predicted - truth).abs() <= _STDS_OF_95_PERCENT * std).double().mean(-1)
