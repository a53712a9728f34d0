"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.curves import convergence
from gpsample.plots.diagnostics import bars, calibration, learning, parity, variogram
from gpsample.plots.fronts import Front, growth, inputs_along, parallel_front, scattered_front
from gpsample.plots.levels import agreement, spending
from gpsample.plots.samples import contours, curve, history, parallel_coordinates, profile, shades
from gpsample.plots.style import Axis, Points, panels, png_of
from gpsample.plots.suites import critical_difference, over_time, paper_page, share_legend

__all__ = [
    "Axis",
    "Front",
    "Points",
    "agreement",
    "bars",
    "calibration",
    "contours",
    "convergence",
    "critical_difference",
    "curve",
    "growth",
    "history",
    "inputs_along",
    "learning",
    "over_time",
    "panels",
    "paper_page",
    "parallel_coordinates",
    "parallel_front",
    "parity",
    "png_of",
    "profile",
    "scattered_front",
    "shades",
    "share_legend",
    "spending",
    "variogram",
]
