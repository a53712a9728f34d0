"""What the search for one point maximises, and the objectives that several strategies use."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.search.believer import Believer, Candidates, Score
from gpsample_kernels import nearest_distance


class Objective(NamedTuple):
    """What one search maximises. Each flag holds for all seeds, or is a tensor [b].

    `score` maps `Candidates` to [b, m], differentiably, and larger is better.
    """

    score: Score
    logarithmic: Tensor | bool = False
    # Whether the score already weighs the modelled constraints, which then set no limit.
    weighs: Tensor | bool = False
    centres: Tensor | None = None  # [b, m, d] to look near, instead of the best samples
    limit: Score | None = None  # must not be positive
    box: tuple[Tensor, Tensor] | None = None  # the corners [b, 1, d] to stay within
    predicted: bool = True  # whether it reads the predicted outputs, and not only the points

    def unless(self, condition: Tensor, other: "Objective") -> "Objective":
        """This objective, but `other` for the seeds where `condition` [b] holds."""
        if (share := condition.double().mean().item()) in (0, 1):
            return other if share else self

        def score(points: Candidates) -> Tensor:
            return torch.where(condition[:, None], other.score(points), self.score(points))

        logarithmic = (condition & other.logarithmic) | (~condition & self.logarithmic)
        weighs = (condition & other.weighs) | (~condition & self.weighs)
        if self.limit is None and other.limit is None:
            return self._replace(
                score=score, logarithmic=logarithmic, weighs=weighs, predicted=True
            )

        def limit(points: Candidates) -> Tensor:
            theirs, ours = (-1 if one.limit is None else one.limit(points) for one in (other, self))
            return torch.where(condition[:, None], theirs, ours)

        return Objective(score, logarithmic, weighs, self.centres, limit, self.box)

    def unless_flat(self, believer: Believer) -> "Objective":
        """This objective, but the distance from the samples while their outputs are all equal."""
        return (
            self if believer.scene.ordinary else self.unless(believer.scene.flat, apart(believer))
        )


LOCAL = Objective(lambda points: -points.mean)
GLOBAL = Objective(lambda points: points.scene.rules.target.of(points.outputs.std))
# The probability of feasibility: Sasena's ISC13.
FEASIBILITY = Objective(lambda points: points.scene.log_feasible(points.outputs), True, weighs=True)


def weighted(objective: Objective) -> Objective:
    """A logarithmic `objective` times the probability of feasibility (Sasena 2002, 5.1.1)."""
    return FEASIBILITY._replace(score=lambda at: objective.score(at) + FEASIBILITY.score(at))


def apart(believer: Believer, mask: Tensor | None = None) -> Objective:
    """The distance to the nearest of the known points that `mask` [b, l] keeps."""

    def score(points: Candidates) -> Tensor:
        return nearest_distance(points.x, believer.known, mask).clamp(1e-150, 1e150).log()

    return Objective(score, logarithmic=True)
