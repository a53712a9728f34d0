"""The metrics of a calibration."""

from gpsample.bench.comparison.regret import RegretMetrics


class CalibrationMetrics(RegretMetrics):
    """The regret in the misfit. A calibration uses no model of that number, so none is scored."""
