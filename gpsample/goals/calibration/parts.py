"""What this folder adds to the registry."""

from gpsample.core import InputError
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.residuals import Residuals
from gpsample.registry import Parts


def _refuse_short_form(text: str) -> Match:
    raise InputError("The goal match needs data: gs.Match(data), [measured] or --measured.")


PARTS = Parts(
    readers={"match": _refuse_short_form},
    strategies={"residuals": Residuals},
    classes=[Match],
    answers={"calibration": "answer:CalibrationAnswer"},
    analyses={"calibration": "analysis:calibration_of"},
    metrics={"calibration": "metrics:CalibrationMetrics"},
)
