"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.curves import convergence
from gpsample.plots.diagnostics import bars, calibration, learning, parity
from gpsample.plots.fronts import Front, growth, inputs_along, parallel_front, scattered_front
from gpsample.plots.samples import contours, curve, history, parallel_coordinates, profile, shades
from gpsample.plots.style import Axis, Points, panels

__all__ = [
    "Axis",
    "Front",
    "Points",
    "bars",
    "calibration",
    "contours",
    "convergence",
    "curve",
    "growth",
    "history",
    "inputs_along",
    "learning",
    "panels",
    "parallel_coordinates",
    "parallel_front",
    "parity",
    "profile",
    "scattered_front",
    "shades",
]
