"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.samples import contours, curve, history, parallel_coordinates
from gpsample.plots.style import Axis, Points, side_by_side

__all__ = [
    "Axis",
    "Points",
    "contours",
    "curve",
    "history",
    "parallel_coordinates",
    "side_by_side",
]
