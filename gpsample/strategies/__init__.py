"""How a batch is chosen."""

from gpsample.strategies.acquisition import Acquisition
from gpsample.strategies.baselines import Random, SobolSequence
from gpsample.strategies.basins import Basins
from gpsample.strategies.borders import BandVariance, Straddle
from gpsample.strategies.cells import LolaVoronoi, Voronoi
from gpsample.strategies.cover import Cover
from gpsample.strategies.infill import Feasible, Infill, MaxVariance, Thompson, Wb3
from gpsample.strategies.local_variance import LocalVariance
from gpsample.strategies.qor import Qor
from gpsample.strategies.scene import Observed, Scene, Strategy
from gpsample.strategies.schedules import Cool, Islands, Switch
from gpsample.strategies.surprises import Dual, Mepe, ModelError
from gpsample.strategies.trust import TrustRegion

__all__ = [
    "Acquisition",
    "BandVariance",
    "Basins",
    "Cool",
    "Cover",
    "Dual",
    "Feasible",
    "Infill",
    "Islands",
    "LocalVariance",
    "LolaVoronoi",
    "MaxVariance",
    "Mepe",
    "ModelError",
    "Observed",
    "Qor",
    "Random",
    "Scene",
    "SobolSequence",
    "Straddle",
    "Strategy",
    "Switch",
    "Thompson",
    "TrustRegion",
    "Voronoi",
    "Wb3",
]
