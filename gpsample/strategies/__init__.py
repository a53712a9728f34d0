"""How a batch is chosen."""

from gpsample.strategies.acquisition import Acquisition
from gpsample.strategies.basins import Basins
from gpsample.strategies.infill import Feasible, Infill, MaxVariance, Thompson, Wb3
from gpsample.strategies.qor import Qor
from gpsample.strategies.scene import Observed, Scene, Strategy
from gpsample.strategies.schedules import Cool, Islands, Switch

__all__ = [
    "Acquisition",
    "Basins",
    "Cool",
    "Feasible",
    "Infill",
    "Islands",
    "MaxVariance",
    "Observed",
    "Qor",
    "Scene",
    "Strategy",
    "Switch",
    "Thompson",
    "Wb3",
]
