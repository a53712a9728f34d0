"""The metrics of an optimum."""

import math
from typing import ClassVar

from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import Columns
from gpsample.bench.comparison.regret import RegretMetrics
from gpsample.engine.data.designs import Grid, Sobol
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis.optimum import best_predicted

_GRID_SIDE = 30  # Sasena tests a model on a grid of 30 × 30 points


class OptimumMetrics(RegretMetrics):
    """The regret of the best sample and of the model's best design, and the model's error."""

    signs: ClassVar = RegretMetrics.signs | {"recommended_regret": 1}
    unranked = ("rms",)

    def of_model(self, scene: Scene) -> Columns:
        """Return the RMS [b] of Sasena (2002, 4.3): the RMSE on 900 points, divided by 30."""
        design = Grid(_GRID_SIDE) if self.dim == 2 else Sobol(_GRID_SIDE**2)
        points = self.test_points(lambda: design.sample(self.dim, self.stream))
        unit, truth = self.true_values(points)
        return {"rms": metrics.rmse(scene.marginal.predict_median(unit), truth) / _GRID_SIDE}

    def recommended(self, scene: Scene) -> Tensor | None:
        if not self._scores_recommended:
            return None
        return best_predicted(scene.for_search(True))[0]

    def of_recommended(self, x: Tensor) -> Columns:
        """Return the true regret [b] of the designs `x` [b, d]; infinite for an infeasible one."""
        regret = self.regret_of(self.problem.function(x))
        counts = self.feasible(x) & regret.isfinite()
        return {"recommended_regret": regret.where(counts, math.inf)}

    @property
    def throughout(self) -> bool:
        return self._scores_recommended

    def offers(self, x: Tensor) -> list[str]:
        names = super().offers(x)
        return [*names, "recommended_regret"] if self._scores_recommended else names

    @property
    def _scores_recommended(self) -> bool:
        """Whether the model's best design is scored. Under noise it may beat the best sample."""
        wanted = bool(self.problem.noise) or self.plan.metric == "recommended_regret"
        return wanted and not math.isnan(self.optimum)
