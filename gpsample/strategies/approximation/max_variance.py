"""Sampling where the Kriging variance is largest."""

from dataclasses import dataclass

from gpsample.question import Goal
from gpsample.search import Believer, Greedy, Objective


@dataclass(frozen=True)
class MaxVariance(Greedy):
    """Sample where the prediction is least certain."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        return Objective(lambda points: believer.scene.squares(points.outputs.std).sum(0))
