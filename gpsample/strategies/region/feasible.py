"""Looking for any feasible point."""

from dataclasses import dataclass

from gpsample.question import Goal
from gpsample.search import Believer, Greedy
from gpsample.search.objective import Objective, apart, weighted


@dataclass(frozen=True)
class Feasible(Greedy):
    """Maximise the probability of feasibility (Sasena's ISC13)."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        # The probability is 1 all around a feasible point, so distance breaks the tie.
        distance = apart(believer).score
        return weighted(Objective(lambda points: 1e-3 * distance(points)))
