"""Lowering the largest Kriging variance: at one point, or over the space (Sasena 2002, ch. 4)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.goal import Goal
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample_kernels import take_rows

_REFERENCE_POINTS = 256


@dataclass(frozen=True)
class MaxVariance(Greedy):
    """Sample where the prediction is least certain."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        return Objective(lambda points: believer.scene.squares(points.outputs.std).sum(0))


@dataclass(frozen=True)
class Wb3(Greedy):
    """Watson and Barnes' third criterion: minimise the largest variance that would remain.

    The largest is a soft maximum over reference points, as the hard one is flat almost everywhere.
    """

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        model, stream = believer.marginal, believer.stream.fork("reference")
        many = believer.scene.allowed.sample(8 * _REFERENCE_POINTS, stream)
        variance, rows = model.in_cube.predict(many).std.square().topk(_REFERENCE_POINTS)
        reference, noise = take_rows(many, rows), model.noise_std[:, None].square()

        covariance = model.covariance_with(reference, exact=True)

        def score(points: Candidates) -> Tensor:
            shared = covariance(points.x)
            own = believer.scene.rules.target.of(points.outputs.std).square() + noise
            remaining = variance[:, None] - shared.square() / own[..., None]
            return -(50 * remaining / variance[:, None, :1]).logsumexp(-1)

        return Objective(score)
