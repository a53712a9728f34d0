"""Tracing the border of a region (Bryan et al. 2005)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import NonNegative
from gpsample.engine.acquisition.level_sets import straddle
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample.goals.region.goal import RegionGoal


@dataclass(frozen=True)
class Straddle(Greedy):
    """Sample where it is least clear which side of a limit a point is on: bσ − |ŷ − T|.

    With several outputs, one's limit counts only where the others may be inside.
    """

    b: NonNegative = 1.96
    serves = RegionGoal

    def objective(self, believer: Believer) -> Objective:
        scene, limits = believer.scene, believer.scene.limits

        def score(points: Candidates) -> Tensor:
            (mean, std), unit = points.outputs, scene.ranges.clamp_min(1e-150)
            border = scene.rules.of_goal(straddle(mean, std, *limits, self.b) / unit)
            hope = scene.rules.of_goal((self.b * std - limits.excess(mean)) / unit)
            return border.amax(0).minimum(hope.amin(0))

        return Objective(score)
