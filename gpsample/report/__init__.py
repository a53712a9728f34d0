"""The HTML page of a study or a comparison, and each of a study's plots as a function."""

from gpsample.analysis.pictures import (
    agreement,
    along_front,
    calibration,
    criterion,
    front,
    importance,
    learning_curve,
    leave_one_out,
    progress,
    samples,
    spending,
    surrogate,
    uncertainty,
    variogram,
)
from gpsample.report.page import html, write

__all__ = sorted(name for name, member in globals().items() if callable(member))
