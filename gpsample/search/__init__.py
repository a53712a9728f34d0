"""What strategies share: the state of a step, candidates, believed points and gradient ascent."""

from gpsample.search.ascent import Maxima, SearchBudget
from gpsample.search.believer import Believer, Candidates
from gpsample.search.domain import Domain
from gpsample.search.greedy import Greedy, choose, rounds_for
from gpsample.search.objective import LOCAL, Objective
from gpsample.search.observed import Observed
from gpsample.search.pool import Pool
from gpsample.search.scene import Scene
from gpsample.search.strategy import Ablatable, Strategy
