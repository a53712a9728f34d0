"""The expected hypervolume improvement."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from gpsample.criteria.pareto import log_ehvi
from gpsample.question import Pareto
from gpsample.search.believer import Believer, Score
from gpsample.strategies.pareto.front import BelievedFront, FrontSearch, predicted_losses
from gpsample_kernels.dominance import Boxes

_TIE, _FAR = 1e-9, 100.0  # of an objective's range


@dataclass(frozen=True, kw_only=True)
class Ehvi(FrontSearch):
    """Run the point that is expected to add most to the volume that the front dominates."""

    optional = ("doubt", "floors")

    def score(self, believer: Believer, front: BelievedFront) -> Score:
        boxes = Boxes.below(front.reference, front.losses, front.members)
        floors = None if self.without == "floors" else _floors(believer, front)
        return lambda at: log_ehvi(*predicted_losses(at.scene, at.outputs), boxes, floors)

    def log_whole(self, believer: Believer, front: BelievedFront) -> Tensor:
        reference = cast(Pareto, believer.scene.goal).reference_for(front.losses, front.members, 1)
        ideal = front.losses.where(front.members, torch.inf).amin(-1, keepdim=True)
        return (reference - ideal).relu().log().sum(0)


def _floors(believer: Believer, front: BelievedFront) -> Tensor:
    """The least value [g, b, 1] of each objective that counts for this point.

    A smooth model overshoots a floor such as an error of 0, and would chase gains below it. If k
    samples tie for the best value, that is taken for a floor with a probability of 1 − 1/k.
    """
    scene = believer.scene.unwarped()
    losses = scene.goal.losses(scene.rules.of_goal(scene.observed.outputs))
    least, ranges = losses.nan_to_num(torch.inf).amin(-1, True), scene.rules.of_goal(scene.ranges)
    ties = (losses <= least + _TIE * ranges).sum(-1, keepdim=True)
    holds = (ties * believer.stream.fork("floors").uniform(1) > 1) & (ranges > 0)
    below = front.losses.amin(-1, keepdim=True).minimum(front.reference) - _FAR * (1 + ranges)
    return least.where(holds & (least < front.reference), below)
