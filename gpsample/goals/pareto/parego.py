"""Random Chebyshev scalarisation (Knowles 2006), on a model of each objective."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from gpsample.engine.search.believer import Believer, Candidates, Score
from gpsample.goals.pareto.criteria import log_chebyshev_ei
from gpsample.goals.pareto.front import BelievedFront, FrontSearch, predicted_losses, random_ray
from gpsample.goals.pareto.goal import Pareto

_AHEAD = 0.1  # of the range, so that rays reach past the front's ends
_AUGMENTATION = 0.01  # of the other objectives, so that a tie in the worst one is not the end


@dataclass(frozen=True, kw_only=True)
class Parego(FrontSearch):
    """Push the front out along a random ray, by expected improvement.

    The rays fan out from just ahead of the best values. With a reference they start from that
    instead, as they then measure the hypervolume (Golovin and Zhang 2020).
    """

    def score(self, believer: Believer, front: BelievedFront) -> Score:
        goal = cast(Pareto, believer.scene.goal)
        # The scale is that of all samples, as a young front may have next to no extent.
        worst = goal.reference_for(front.losses, believer.ranking.isfinite())
        ideal = front.ideal
        extent = (worst - ideal).abs().where(worst != ideal, 1)
        origin = worst if goal.reference else ideal - _AHEAD * extent
        ray = random_ray(believer, objectives=len(front.losses))

        def along_ray(losses: Tensor) -> Tensor:
            shares = (losses - origin) / extent
            return (shares + _AUGMENTATION * shares.sum(0)) / ray

        scalarised = along_ray(front.losses).amax(0)
        best = scalarised.where(front.members, torch.inf).amin(-1, keepdim=True)

        def score(points: Candidates) -> Tensor:
            mean, std = predicted_losses(points.scene, points.outputs)
            return log_chebyshev_ei(along_ray(mean), std / (ray * extent), best)

        return score
