"""Drawing arrays on matplotlib axes. Nothing here knows of studies, or touches pyplot's state."""

from gpsample.io.plots.curves import convergence
from gpsample.io.plots.diagnostics import bars, calibration, learning, parity, variogram
from gpsample.io.plots.levels import agreement, spending
from gpsample.io.plots.samples import (
    contours,
    curve,
    history,
    parallel_coordinates,
    profile,
    shades,
)
from gpsample.io.plots.style import Axis, Points, panels, png_of
from gpsample.io.plots.suites import critical_difference, over_time, paper_page, share_legend
