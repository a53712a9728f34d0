"""The HTML page of a study or a comparison, and each of a study's plots as a function."""

from gpsample.analysis.pictures import (
    calibration,
    criterion,
    importance,
    learning_curve,
    leave_one_out,
    progress,
    samples,
    surrogate,
    uncertainty,
)
from gpsample.report.page import html, write

__all__ = [
    "calibration",
    "criterion",
    "html",
    "importance",
    "learning_curve",
    "leave_one_out",
    "progress",
    "samples",
    "surrogate",
    "uncertainty",
    "write",
]
