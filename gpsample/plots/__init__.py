"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.plots.curves import convergence
from gpsample.plots.diagnostics import bars, calibration, learning, parity, variogram
from gpsample.plots.fronts import Front, growth, inputs_along, parallel_front, scattered_front
from gpsample.plots.levels import agreement, spending
from gpsample.plots.samples import contours, curve, history, parallel_coordinates, profile, shades
from gpsample.plots.style import Axis, Points, panels, png_of
from gpsample.plots.suites import critical_difference, over_time, paper_page, share_legend
