"""What strategies share: the state of a step, candidates, believed points and gradient ascent."""

from gpsample.search.ascent import Evaluation, Maxima, SearchBudget
from gpsample.search.believer import Believer, Candidates, Score
from gpsample.search.domain import Domain
from gpsample.search.greedy import Greedy, choose, rounds_for
from gpsample.search.levels import ROUNDING
from gpsample.search.objective import GLOBAL, LOCAL, Objective, apart, weighted
from gpsample.search.observed import Observed
from gpsample.search.pool import Pool
from gpsample.search.scene import Scene
from gpsample.search.spacing import pick_apart
from gpsample.search.strategy import Ablatable, Strategy
