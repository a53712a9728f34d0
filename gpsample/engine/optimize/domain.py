"""The points that may be proposed."""

import math

from torch import Tensor

from gpsample.core import limits
from gpsample.engine.data.rules import Rules
from gpsample.engine.optimize.ascent import Evaluator, Maxima, SearchBudget, maximise
from gpsample_kernels import Stream

SAME = 1e-9  # the distance in the cube within which two points are one
_COPIES = 4  # of the candidates, which a search holds in memory at once


class Domain:
    """The whole unit cube in `dim` axes, for b seeds.

    A study has a `SpaceDomain`, which keeps to cheap constraints and steps, or to a list.
    """

    is_listed = False  # whether it is a list of candidates, which a search scores and never leaves

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.dim = len(rules.space.axes)

    @property
    def size(self) -> float:
        """How many points there are before the cheap constraints; most often infinitely many."""
        return math.inf

    @property
    def is_whole_cube(self) -> bool:
        """Whether every point of the cube can be run just as it is."""
        rules = self.rules
        return not (rules.has_cheap_limits or rules.projects or rules.space.snaps or self.is_listed)

    def sample(self, count: int, stream: Stream) -> Tensor:
        """Return `count` random points [b, count, d] that are allowed."""
        advice = "lower the strategy's candidates, or the seeds run at once"
        limits.at_most(count, limits.MOST_CANDIDATES, "candidates", advice)
        numbers = _COPIES * stream.shape.numel() * count * self.dim
        limits.require_memory(numbers, stream.device, f"Drawing {count:,} candidates", advice)
        return self.rules.space.evened(stream.uniform(count, self.dim))

    def fresh(self, count: int, taken: Tensor, stream: Stream) -> Tensor:
        """Return `count` allowed points [b, count, d] that should differ from those `taken`."""
        return self.sample(count, stream)

    def or_else(self, points: Tensor, substitutes: Tensor) -> Tensor:
        """Return `points` [b, m, d] on the exact rules, with `substitutes` for any not allowed."""
        points = self.rules.project(points)
        if not self.rules.has_cheap_constraints:
            return points
        return points.where(self.rules.allows(points)[..., None], substitutes)

    def maximise(
        self,
        evaluate: Evaluator,
        candidates: Tensor,
        budget: SearchBudget,
        *,
        taken: int,
        logarithmic: Tensor | bool = False,
    ) -> Maxima:
        """Return the maxima of `evaluate`, each scored as it would be run.

        Args:
            candidates: [b, s, g, d]. The best of each of the s groups climbs.
            taken: How many points the caller may pass over, because they have been run.
            logarithmic: Whether the score is a logarithm, for all seeds or for each [b].
        """
        return maximise(evaluate, candidates, logarithmic, budget)

    def runnable(self, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
        """Return a strategy's `points` [b, q, d] as they can be run, whatever it has proposed.

        In a finite domain none repeats one that is `taken` [b, n, d], so there may be fewer than q.
        """
        return points
