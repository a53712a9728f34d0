"""The metrics of a calibration."""

from gpsample.bench.comparison.metrics import Columns
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.metrics import OptimumMetrics


class CalibrationMetrics(OptimumMetrics):
    """The regret in the misfit. The model of that one number is not what a calibration goes by."""

    recommends = False

    def of_model(self, scene: Scene) -> Columns:
        return {}
