"""Thompson sampling."""

from dataclasses import dataclass

from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import LOCAL, Objective


@dataclass(frozen=True)
class Thompson(Greedy):
    """Thompson sampling: each point is the optimum of its own draw from the posterior."""

    def objective(self, believer: Believer) -> Objective:
        """Return a new draw of the loss, negated."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        loss = believer.draw(believer.stream.fork("path"))
        return Objective(lambda points: -loss(points.x), predicted=False)
