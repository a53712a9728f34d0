"""The HTML page of a study or a comparison, and each of a study's plots as a function."""

from gpsample.analysis.fit_pictures import curves, fit, parameters, residuals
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
from gpsample.analysis.scatter_pictures import distribution, failure_probability
from gpsample.report.page import html, write

__all__ = [
    "agreement", "along_front", "calibration", "criterion", "curves", "distribution",
    "failure_probability", "fit", "front", "html", "importance", "learning_curve", "leave_one_out",
    "parameters", "progress", "residuals", "samples", "spending", "surrogate", "uncertainty",
    "variogram", "write",
]  # fmt: skip
