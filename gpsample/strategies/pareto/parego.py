"""Random Chebyshev scalarisation (Knowles 2006), on a model of each objective."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.criteria.pareto import log_chebyshev_ei
from gpsample.search.believer import Believer, Candidates, Score
from gpsample.strategies.pareto.front import BelievedFront, FrontSearch, predicted_losses

_AUGMENTATION = 0.01  # of the other objectives, so that a tie in the worst one is not the end


@dataclass(frozen=True, kw_only=True)
class Parego(FrontSearch):
    """Push the front out along a random ray from the reference point, by expected improvement.

    Uniform rays from there measure the hypervolume (Golovin and Zhang 2020), and their cost does
    not grow with the number of objectives.
    """

    def score(self, believer: Believer, front: BelievedFront) -> Score:
        """See `FrontSearch`."""
        losses, members, reference = front
        extent = (reference - losses.where(members, torch.inf).amin(-1, keepdim=True)).abs()
        ray = believer.stream.fork("ray").normal(len(losses)).abs().T[..., None]
        unit = ray * extent.where(extent > 0, 1)

        def along(losses: Tensor) -> Tensor:
            shares = (losses - reference) / extent.where(extent > 0, 1)
            return (shares + _AUGMENTATION * shares.sum(0)) / ray

        best = along(losses).amax(0).where(members, torch.inf).amin(-1, keepdim=True)

        def score(points: Candidates) -> Tensor:
            mean, std = predicted_losses(points.scene, points.outputs)
            return log_chebyshev_ei(along(mean), std / unit, best)

        return score
