"""Lowering the largest Kriging variance: at one point, or over the space (Sasena 2002, ch. 4)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.goal import Goal
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample_kernels import take_rows

_DRAWN = 2048  # random points
_REFERENCE_POINTS = 256  # those of them that have the largest variance
_SHARPNESS = 50  # of the soft maximum, over the largest variance


@dataclass(frozen=True)
class MaxVariance(Greedy):
    """Sample where the prediction is least certain."""

    serves = Goal
    follows_model = True

    def objective(self, believer: Believer) -> Objective:
        return Objective(lambda points: believer.scene.squares(points.outputs.std).sum(0))


@dataclass(frozen=True)
class Wb3(Greedy):
    """Watson and Barnes' third criterion: minimise the largest variance that would remain.

    The largest is a soft maximum over reference points, as the hard one is flat almost everywhere.
    """

    serves = Goal
    follows_model = True

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        model = believer.marginal
        drawn = scene.allowed.sample(_DRAWN, believer.stream.fork("reference"))
        variance, rows = model.in_cube.predict(drawn).std.square().topk(_REFERENCE_POINTS)
        noise = model.noise_std[:, None].square()
        covariance_at = model.covariance_with(take_rows(drawn, rows), exact=True)

        def score(points: Candidates) -> Tensor:
            covariance = covariance_at(points.x)
            result_variance = scene.rules.target.of(points.outputs.std).square() + noise
            remaining = variance[:, None] - covariance.square() / result_variance[..., None]
            return -(_SHARPNESS * remaining / variance[:, None, :1]).logsumexp(-1)

        return Objective(score)
