"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.curves import convergence
from gpsample.plots.diagnostics import bars, calibration, learning, parity
from gpsample.plots.samples import contours, curve, history, parallel_coordinates, profile, shades
from gpsample.plots.style import Axis, Points, panels

__all__ = [
    "Axis",
    "Points",
    "bars",
    "calibration",
    "contours",
    "convergence",
    "curve",
    "history",
    "learning",
    "panels",
    "parallel_coordinates",
    "parity",
    "profile",
    "shades",
]
