"""The metrics of a whole function."""

from gpsample.bench.comparison.accuracy import AccuracyMetrics


class ApproximationMetrics(AccuracyMetrics):
    """The model is itself the answer, so a run is judged by that model's errors."""
