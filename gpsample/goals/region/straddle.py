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
    follows_model = True

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        limits = scene.limits
        ranges = scene.ranges.clamp_min(1e-150)

        def score(points: Candidates) -> Tensor:
            mean, std = points.outputs
            near_limit = scene.rules.of_goal(straddle(mean, std, *limits, self.b) / ranges)
            maybe_inside = scene.rules.of_goal((self.b * std - limits.excess(mean)) / ranges)
            return near_limit.amax(0).minimum(maybe_inside.amin(0))

        return Objective(score)
