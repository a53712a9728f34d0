"""What this folder adds to the registry."""

from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.residuals import Residuals
from gpsample.registry import Parts

PARTS = Parts(
    strategies={"residuals": Residuals},
    classes=[Match],
    answers={"calibration": "answer:CalibrationAnswer"},
    metrics={"calibration": "metrics:CalibrationMetrics"},
)
