"""The points that a study may propose, however little room the cheap constraints leave."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import Evaluator, Maxima, SearchBudget
from gpsample.engine.optimize.domain import SAME, Domain
from gpsample.space.discrete import maximise_on_steps
from gpsample.space.reservoir import Reservoir
from gpsample.space.rules import SpaceRules, space_rules
from gpsample_kernels import Stream, exact_distances, nearest_distance, take_rows
from gpsample_kernels.distances import is_repeat

MOST_LISTED = 100_000  # points of a finite space, up to which all are looked at
_FEWEST_DRAWN = 2000  # random points, in place of all those of a larger one
_DRAWN_PER_POINT = 20  # that is wanted


class SpaceDomain(Domain):
    """The points of a space that keep to its steps and to the cheap constraints of the `rules`."""

    rules: SpaceRules

    def __init__(self, rules: SpaceRules, stream: Stream) -> None:
        super().__init__(rules)
        self._reservoir = None
        if rules.has_cheap_constraints:
            self._reservoir = Reservoir.find(rules, stream.fork("allowed"))

    @property
    def size(self) -> float:
        return math.prod(
            entry.count
            for column, entry in enumerate(self.rules.given.inputs.values())
            if entry.width and column not in self.rules.held
        )

    def naming(self, named: Sequence[str]) -> Self:
        """Return this domain once the goal's outputs are known to be those `named`."""
        domain = copy.copy(self)
        domain.rules = self.rules.naming(named)
        return domain

    def holding(self, values: Mapping[int, float], stream: Stream) -> "SpaceDomain":
        """Return the domain of the points that have these `values` in some columns."""
        return SpaceDomain(self.rules.holding(values), stream)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the proposals `unit` [..., m, a] in their own units [..., m, d]."""
        return self.rules.from_unit(unit)

    def sample(self, count: int, stream: Stream) -> Tensor:
        points = super().sample(count, stream)
        if self._reservoir is not None:
            points = self._reservoir.made_allowed(points, stream)
        return self.rules.snap(points)

    def untried(self, taken: Tensor, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Return points [b, m, d] to choose `count` from, and which [b, m] are allowed and new.

        In a small space they are all its points.
        """
        if self.size > MOST_LISTED:
            x = self.sample(max(_FEWEST_DRAWN, _DRAWN_PER_POINT * count), stream.fork("untried"))
        else:
            listed = self.rules.given.listing(taken, self.rules.held)
            x = self.rules.space.to_unit(listed).expand(len(taken), -1, -1)
        return x, (nearest_distance(x, taken) > SAME) & self.rules.allows(x)

    def maximise(
        self,
        evaluate: Evaluator,
        candidates: Tensor,
        budget: SearchBudget,
        *,
        taken: int,
        logarithmic: Tensor | bool = False,
    ) -> Maxima:
        return maximise_on_steps(
            self.rules.space,
            evaluate,
            candidates,
            budget,
            logarithmic=logarithmic,
            subspace=self.rules.subspace,
        )

    def runnable(self, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
        if self.rules.projects:
            substitutes = self.fresh(points.shape[-2], taken, stream.fork("candidates"))
            points = self.or_else(points, substitutes)
        return self.without_repeats(points, taken, stream) if self.rules.space.snaps else points

    def without_repeats(self, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
        """Return `points` [b, q, d], each at the nearest place that is neither `taken` nor used.

        There are fewer than q if the domain runs out.
        """
        points = self.rules.snap(points)
        repeated = is_repeat((points / SAME).round())
        if taken.shape[-2]:
            repeated |= nearest_distance(points, taken) <= SAME
        if not repeated.any():
            return points
        return self._moved_to_untried(points, repeated, taken, stream)

    def _moved_to_untried(
        self, points: Tensor, must_move: Tensor, taken: Tensor, stream: Stream
    ) -> Tensor:
        """`points` [b, q, d], of which those that `must_move` [b, q] go to untried places."""
        places, is_free = self.untried(taken, points.shape[-2], stream)
        if not must_move.all():
            is_free &= nearest_distance(places, points, ~must_move) > SAME
        picks = []
        for index, some_move in enumerate(must_move.any(0).tolist()):
            point = points[:, index : index + 1]
            moves = must_move[:, index : index + 1]
            if not some_move:
                picks.append(point)
                continue
            if (moves & ~is_free.any(-1, keepdim=True)).any():
                continue
            distances = exact_distances(point, places)[:, 0].where(is_free, torch.inf)
            nearest = take_rows(places, distances.argmin(-1, keepdim=True))
            picks.append(nearest.where(moves[..., None], point))
            is_free &= exact_distances(picks[-1], places)[:, 0] > SAME
        return torch.cat([points[:, :0], *picks], -2)


def space_domain(domain: Domain) -> SpaceDomain:
    """Return the `domain` of a scene as a study's, with its `Space`; or refuse the engine's own."""
    space_rules(domain.rules)
    assert isinstance(domain, SpaceDomain)
    return domain
