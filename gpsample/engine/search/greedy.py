"""Building a batch one point at a time, each by gradient ascent under the constraints."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gpsample.core import Count, InputError, options
from gpsample.core.arrays import coarsened
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.optimize.ascent import FULL, Maxima, SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.climb import Climb
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.objective import FEASIBILITY, LOCAL, Objective
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import map_rows, take_rows


@dataclass(frozen=True, kw_only=True)
class Greedy(Strategy):
    """A strategy that builds a batch point by point, each the maximum of its `objective`.

    That one method is all that a subclass needs. Constraints, discrete inputs, failed runs and
    pending points are dealt with here.

    Args:
        handling: How constrained outputs limit the search (Sasena 2002, ch. 5). "predicted" bounds
            their means, "probability" the chance of obeying each, and "violation" the expected
            violation. "weight" multiplies the criterion by the chance of obeying them all, and
            "penalty" lowers it wherever a mean is out of bounds.
        threshold: The least probability (0.95), or the largest expected violation (0.01).
        scalar: Whether to bound only the worst of the constraints, instead of each.
        local_every: Makes every so-manyth point a search of the predicted mean.
        starts: How many points climb together.
        candidates: How many raw candidates each start is chosen from.
    """

    handling: str = "predicted"
    threshold: float | None = None
    scalar: bool = False
    local_every: int | None = None
    starts: Count = 8
    candidates: Count = 128
    serves: ClassVar[type | tuple[type, ...]] = OptimumGoal
    search_budget: ClassVar[SearchBudget] = FULL
    bits: ClassVar[int | None] = None  # binary places to which points are `coarsened`
    thinning: ClassVar[int] = 1  # divides `candidates`, for an objective that is costly to score

    def __post_init__(self) -> None:
        super().__post_init__()
        self._handling.check()
        if self.local_every is not None:
            options.whole(self.local_every, "local_every")

    @abstractmethod
    def objective(self, believer: Believer) -> Objective:
        """What the next point should maximise."""

    def prepare(self, scene: Scene) -> None:
        """Update the scene's memory with the latest results, before a batch is chosen."""

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """Update the scene's memory, given the point [b, 1, d] that maximised the objective."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        self.prepare(scene)
        believer = Believer.of(scene, count)
        picks = [self.pick(believer)]
        while len(picks) < count:
            believer = believer.expecting(picks[-1])
            picks.append(self.pick(believer))
        return torch.cat(picks, -2)

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        """The objective [b, m] at `x`; NaN where a constraint is predicted to be broken."""
        self.prepare(scene)
        objective = self.pictured(believer := Believer.of(scene))
        if scene.rules.modelled:
            objective = objective.unless(~believer.found, FEASIBILITY)

        def score(chunk: Tensor) -> tuple[Tensor]:
            value = objective.score(points := believer.at(chunk))
            limits = [self._handling.excess(points).relu().sum(-1) * (objective.weighs is False)]
            limits += [] if objective.limit is None else [objective.limit(points)]
            return (value.where(torch.stack(limits).amax(0) <= 0, torch.nan),)

        (value,) = map_rows(score, x, 512)
        highest = value.nan_to_num(-torch.inf).amax(-1, keepdim=True)
        return (value - highest).exp() if torch.as_tensor(objective.logarithmic).all() else value

    def pictured(self, believer: Believer) -> Objective:
        """The objective that best shows what the strategy looks for."""
        return self.objective(believer)

    def is_local(self, believer: Believer) -> bool:
        """Whether the next point is due to be a periodic local search."""
        return self.local_every is not None and (believer.iteration + 1) % self.local_every == 0

    def budget_for(self, believer: Believer) -> SearchBudget:
        """How hard to search for the next point."""
        return self.search_budget

    def pick(self, believer: Believer) -> Tensor:
        """The next point [b, 1, d]."""
        objective = LOCAL if self.is_local(believer) else self.objective(believer)
        maxima = self.maximise(believer, objective, budget=self.budget_for(believer))
        if maxima.score.isnan().all(-1).any():
            raise InputError(
                f"The criterion of {type(self).__name__} is NaN at every point, so it cannot "
                "choose one; look for a logarithm or a root of a negative number."
            )
        self.learn(believer, take_rows(maxima.x, maxima.best()))
        return choose(believer, maxima)

    def maximise(
        self,
        believer: Believer,
        objective: Objective,
        candidates: Tensor | None = None,
        budget: SearchBudget = FULL,
    ) -> Maxima:
        """Search for the maxima of `objective`, or first for feasibility if there has been none."""
        if candidates is None:
            plane = (
                believer.known.shape[-1] <= 2 and budget.rounds > 0
            )  # where half lie close enough
            size = max(self.candidates // self.thinning // (1 + plane), 1)
            candidates = believer.candidates(self.starts, size, objective.centres)
        if objective.box is not None:
            budget = budget._replace(box=objective.box)
            candidates = _squeezed(believer.scene, candidates, *objective.box)
        return self.maximise_together(believer, [(objective, candidates)], budget)[0]

    def maximise_together(
        self, believer: Believer, searches: Sequence[tuple[Objective, Tensor]], budget: SearchBudget
    ) -> list[Maxima]:
        """`maximise` several objectives in one climb, each from its own candidates of one shape."""
        scene = believer.scene
        objectives = [self._posed(believer, *search) for search in searches]
        climb = Climb.of(believer, objectives, self._handling, self.bits)
        # Under constraints the leader may yet prove infeasible, so the others must finish.
        if (
            scene.rules.modelled
            or scene.rules.has_cheap_limits
            or any(own.limit for own in objectives)
        ):
            budget = budget._replace(race=False)
        found = climb.run([candidates for _, candidates in searches], budget)
        if self.bits is None or scene.allowed.is_listed:
            return found
        coarse = (scene.allowed.or_else(coarsened(own.x, self.bits), own.x) for own in found)
        return [own._replace(x=x) for own, x in zip(found, coarse, strict=True)]

    def _posed(self, believer: Believer, objective: Objective, candidates: Tensor) -> Objective:
        """`objective` as the constraints are handled, or another while it has nothing to go by."""
        scene = believer.scene
        if scene.rules.modelled:
            folded = self._handling.folded(believer, objective, candidates.flatten(1, 2))
            objective = folded._replace(limit=objective.limit)
        if objective.weighs is not True and scene.rules.objective is None:
            objective = objective.unless_flat(believer)
        if scene.rules.modelled:
            objective = objective.unless(~believer.found, FEASIBILITY)
        return objective

    @property
    def _handling(self) -> Handling:
        return Handling(self.handling, self.threshold, self.scalar)


def rounds_for(believer: Believer, per_input: float, most: int) -> int:
    """The length of a climb, which is what a step's time goes on: 0 in up to two inputs.

    The fewer the inputs, the closer the raw candidates come, unless the peak is on a constraint.
    """
    rules, dim = believer.scene.rules, believer.known.shape[-1]
    if rules.modelled or rules.has_cheap_constraints:
        return most
    return min(most, int(per_input * max(dim - 2, 0)))


def choose(believer: Believer, maxima: Maxima, preferred: Tensor | bool = True) -> Tensor:
    """The best of `maxima` [b, 1, d] that is allowed and new, and if possible `preferred` too."""
    allowed = believer.scene.rules.allows(maxima.x)
    if (
        preferred is True and allowed.is_cpu and not believer.waiting
    ):  # usually the best is new, and that settles it
        first = take_rows(maxima.x, maxima.best(allowed))
        if believer.is_new(first).all():
            return first
    eligible = allowed
    for wish in [believer.is_new(maxima.x)] + ([] if preferred is True else [preferred]):
        narrower = eligible & wish
        eligible = narrower.where(narrower.any(-1, keepdim=True), eligible)
    return take_rows(maxima.x, maxima.best(eligible))


def _squeezed(scene: Scene, candidates: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`candidates` [b, s, g, d], with those outside the box [b, 1, d] mapped into it."""
    x = candidates.flatten(1, 2)
    within = ((x >= low) & (x <= high)).all(-1, keepdim=True)
    return scene.allowed.or_else(x.where(within, low.lerp(high, x)), x).view_as(candidates)
