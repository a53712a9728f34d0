"""The calibration that a study's results allow."""

from gpsample.core import GpsampleError
from gpsample.goals.calibration.calibration import Calibration
from gpsample.goals.calibration.goal import Match
from gpsample.study.analysis.assessment import Assessment


def calibration_of(assessment: Assessment) -> Calibration:
    """Return the parameters that match the goal's data, or raise an error that says why not."""
    goal = assessment.results.goal
    if not isinstance(goal, Match):
        raise GpsampleError(f"The goal {type(goal).__name__} has no data to match; use gs.Match.")
    needed = len(assessment.results.space.free) + 1
    count = assessment.result_count
    if count < needed:
        raise GpsampleError(f"A calibration needs {needed} results, and the study has {count}.")
    return assessment.kept("calibration", lambda: Calibration.of(assessment.scene()))
