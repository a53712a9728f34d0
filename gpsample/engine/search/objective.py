"""What the search for one point maximises, and the objectives that several strategies use."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.averaging import average
from gpsample.engine.models.averaged import for_each_member
from gpsample.engine.search.believer import Believer, Candidates, Score
from gpsample_kernels import nearest_distance


class Objective(NamedTuple):
    """What one search maximises. Each flag holds for all seeds, or is a tensor [b].

    Attributes:
        score: Maps `Candidates` to [b, m], differentiably. Larger is better.
        logarithmic: Whether the score is a logarithm, as that of the expected improvement is.
        weighs: Whether it already weighs the modelled constraints, which then set no limit.
        centres: Points [b, m, d] to look near, instead of the best samples.
        limit: A second score, which must not be positive.
        box: The corners [b, 1, d] of a box to stay within.
        predicted: Whether the score reads the predicted outputs, and not only the points.
    """

    score: Score
    logarithmic: Tensor | bool = False
    weighs: Tensor | bool = False
    centres: Tensor | None = None
    limit: Score | None = None
    box: tuple[Tensor, Tensor] | None = None
    predicted: bool = True

    def unless(self, condition: Tensor, other: "Objective") -> "Objective":
        """Return this objective, but `other` for the seeds where `condition` [b] holds."""
        share = condition.double().mean().item()
        if share == 0:
            return self
        if share == 1:
            return other

        def score(points: Candidates) -> Tensor:
            return torch.where(condition[:, None], other.score(points), self.score(points))

        def limit(points: Candidates) -> Tensor:
            others = -1 if other.limit is None else other.limit(points)
            ours = -1 if self.limit is None else self.limit(points)
            return torch.where(condition[:, None], others, ours)

        return self._replace(
            score=score,
            logarithmic=(condition & other.logarithmic) | (~condition & self.logarithmic),
            weighs=(condition & other.weighs) | (~condition & self.weighs),
            limit=None if self.limit is None and other.limit is None else limit,
            predicted=True,
        )

    def over_members(self, believer: Believer) -> "Objective":
        """Return this objective averaged over the members of the believer's model, if it has any.

        One that does not read the predictions is left as it is.
        """
        members = believer.model.members
        if members is None or not self.predicted:
            return self
        count = members.batch_shape[-1]

        def score(points: Candidates) -> Tensor:
            # Each member's prediction is scored as if it were of a further point.
            mean, std = members.moments(for_each_member(points.x))
            outputs = Prediction(mean.flatten(-2), std.flatten(-2))
            scores = self.score(Candidates(points.x.repeat(1, count, 1), outputs, points.scene))
            return average(scores.unflatten(-1, (count, -1)), self.logarithmic)

        return self._replace(score=score, predicted=self.limit is not None)

    def unless_flat(self, believer: Believer) -> "Objective":
        """Return this objective, but the distance from the samples while no output has varied."""
        if believer.scene.ordinary:
            return self
        return self.unless(believer.scene.flat, apart(believer))


LOCAL = Objective(lambda points: -points.mean)
"""The predicted loss, negated: a purely local search."""

GLOBAL = Objective(lambda points: points.scene.rules.target.of(points.outputs.std))
"""The prediction's std: a purely global search."""

FEASIBILITY = Objective(
    lambda points: points.scene.log_feasible(points.outputs), logarithmic=True, weighs=True
)
"""The probability of feasibility, which is Sasena's ISC13."""


def weighted(objective: Objective) -> Objective:
    """Return a logarithmic `objective` times the chance of feasibility (Sasena 2002, 5.1.1)."""

    def score(points: Candidates) -> Tensor:
        return objective.score(points) + FEASIBILITY.score(points)

    return FEASIBILITY._replace(score=score)


def apart(believer: Believer, mask: Tensor | None = None) -> Objective:
    """Return the log distance to the nearest of the known points that `mask` [b, l] keeps."""

    def score(points: Candidates) -> Tensor:
        return nearest_distance(points.x, believer.known, mask).clamp(1e-150, 1e150).log()

    return Objective(score, logarithmic=True)
