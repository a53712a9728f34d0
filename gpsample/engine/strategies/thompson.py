"""Thompson sampling."""

from dataclasses import dataclass

from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.objective import LOCAL, Objective


@dataclass(frozen=True)
class Thompson(Greedy):
    """Thompson sampling: each point is the optimum of its own draw from the posterior."""

    usual_gap = 0

    def objective(self, believer: Believer) -> Objective:
        """Return a new draw of the loss, negated."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        loss = believer.draw(believer.stream.fork("path"))
        return Objective(lambda points: -loss(points.x), predicted=False)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a few rounds for each input, or the slowest start would hold up every seed."""
        return scaled_budget(believer, per_input=4, most=32, more=8)
