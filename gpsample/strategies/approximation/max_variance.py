"""Sampling where the Kriging variance is largest."""

from dataclasses import dataclass

from gpsample.question.goal import Goal
from gpsample.search.believer import Believer
from gpsample.search.greedy import Greedy
from gpsample.search.objective import Objective


@dataclass(frozen=True)
class MaxVariance(Greedy):
    """Sample where the prediction is least certain."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        """What the next point should maximise."""
        return Objective(lambda points: believer.scene.squares(points.outputs.std).sum(0))
