"""The expected hypervolume improvement."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from gpsample.engine.search.believer import Believer, Candidates, Score
from gpsample.goals.pareto.criteria import log_ehvi
from gpsample.goals.pareto.front import BelievedFront, FrontSearch, predicted_losses
from gpsample.goals.pareto.goal import Pareto
from gpsample_kernels.dominance import Boxes


@dataclass(frozen=True, kw_only=True)
class Ehvi(FrontSearch):
    """Run the point that is expected to add most to the volume that the front dominates."""

    def score(self, believer: Believer, front: BelievedFront) -> Score:
        boxes = Boxes.below(front.reference, front.losses, front.members)

        def score(points: Candidates) -> Tensor:
            mean, std = predicted_losses(points.scene, points.outputs)
            return log_ehvi(mean, std, boxes)

        return score

    def log_whole(self, believer: Believer, front: BelievedFront) -> Tensor:
        goal = cast(Pareto, believer.scene.goal)
        reference = goal.reference_for(front.losses, front.members, 1)
        return (reference - front.ideal).relu().log().sum(0)
