"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.curves import convergence
from gpsample.plots.samples import contours, curve, history, parallel_coordinates
from gpsample.plots.style import Axis, Points, panels

__all__ = [
    "Axis",
    "Points",
    "contours",
    "convergence",
    "curve",
    "history",
    "panels",
    "parallel_coordinates",
]
