"""How a batch is chosen: each method, and what your own is built from."""

from gpsample.search import Believer, Candidates, Greedy, Objective, Observed, Scene, Strategy
from gpsample.strategies.approximation.baselines import Random, SobolSequence
from gpsample.strategies.approximation.imse import Imse
from gpsample.strategies.approximation.local_variance import LocalVariance
from gpsample.strategies.approximation.lola_voronoi import LolaVoronoi
from gpsample.strategies.approximation.model_error import ModelError
from gpsample.strategies.approximation.past_errors import Dual, Mepe
from gpsample.strategies.approximation.variance import MaxVariance, Wb3
from gpsample.strategies.approximation.voronoi import Voronoi
from gpsample.strategies.ascent import Aim, Ascent
from gpsample.strategies.ask_tell import AskTell
from gpsample.strategies.calibration.residuals import Residuals
from gpsample.strategies.optimum.acquisition import Acquisition
from gpsample.strategies.optimum.basins import Basins
from gpsample.strategies.optimum.by_draws import BatchInfill
from gpsample.strategies.optimum.by_posterior import PosteriorInfill
from gpsample.strategies.optimum.composite import CompositeEi
from gpsample.strategies.optimum.infill import Infill
from gpsample.strategies.optimum.schedules import Cool, Switch
from gpsample.strategies.optimum.thompson import Thompson
from gpsample.strategies.optimum.trust_region import TrustRegion
from gpsample.strategies.outlook import Outlook
from gpsample.strategies.pareto.ehvi import Ehvi
from gpsample.strategies.pareto.parego import Parego
from gpsample.strategies.region.band_variance import BandVariance
from gpsample.strategies.region.cover import Cover
from gpsample.strategies.region.islands import Feasible, Islands
from gpsample.strategies.region.qor import Qor
from gpsample.strategies.region.straddle import Straddle
from gpsample.strategies.scatter.narrow import Narrow

__all__ = [
    "Acquisition", "Aim", "Ascent", "AskTell", "BandVariance", "Basins", "BatchInfill", "Believer",
    "Candidates", "CompositeEi", "Cool", "Cover", "Dual", "Ehvi", "Feasible", "Greedy", "Imse",
    "Infill", "Islands", "LocalVariance", "LolaVoronoi", "MaxVariance", "Mepe", "ModelError",
    "Narrow", "Objective", "Observed", "Outlook", "Parego", "PosteriorInfill", "Qor", "Random",
    "Residuals", "Scene", "SobolSequence", "Straddle", "Strategy", "Switch", "Thompson",
    "TrustRegion", "Voronoi", "Wb3",
]  # fmt: skip
