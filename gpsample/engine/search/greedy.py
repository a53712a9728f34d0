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
from gpsample.engine.optimize.ascent import FULL, Maxima, SearchBudget, relative_lengths
from gpsample.engine.search.believer import BATCH_GAP, Believer
from gpsample.engine.search.climb import Climb
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.objective import FEASIBILITY, LOCAL, Objective
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import map_rows, take_rows

_APPRAISED_AT_ONCE = 512  # points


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
        gap: How far a point keeps from the pending ones in the unit cube, while there is room. By
            default that is 0 for a criterion, and 0.03 for any other strategy.

    Examples:
        >>> class Optimist(gs.strategies.Greedy):
        ...     def objective(self, believer):
        ...         return gs.strategies.Objective(lambda points: 2 * points.std - points.mean)
        >>> x = gs.engine.latin_hypercube(10, dim=2)
        >>> model = gs.Kriging().fit(x, (x - 0.3).square().sum(-1))
        >>> new = gs.engine.propose(model, Optimist(), count=3)  # [3, 2]
    """

    handling: str = "predicted"
    threshold: float | None = None
    scalar: bool = False
    local_every: int | None = None
    starts: Count = 8
    candidates: Count = 128
    gap: float | None = None
    usual_gap: ClassVar[float] = BATCH_GAP
    serves: ClassVar[type | tuple[type, ...]] = OptimumGoal
    search_budget: ClassVar[SearchBudget] = FULL
    follows_model: ClassVar[bool] = False  # whether the objective is a function of the predictions
    resumes: ClassVar[bool] = False  # whether a pending point leaves most peaks where they were
    bits: ClassVar[int | None] = None  # binary places to which points are `coarsened`
    thinning: ClassVar[int] = 1  # divides `candidates`, for an objective that is costly to score

    def __post_init__(self) -> None:
        super().__post_init__()
        self._handling.check()
        if self.local_every is not None:
            options.whole(self.local_every, "local_every")
        if self.gap is not None:
            options.real(self.gap, "gap", least=0)

    @abstractmethod
    def objective(self, believer: Believer) -> Objective:
        """Return what the next point should maximise."""

    def prepare(self, scene: Scene) -> None:
        """Update the scene's memory with the latest results, before a batch is chosen."""

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """Update the scene's memory, given the point [b, 1, d] that maximised the objective."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return `count` new points [b, count, d] of the unit cube."""
        self.prepare(scene)
        believer = Believer.of(scene, count, room=self._room)
        picks = [self.pick(believer)]
        while len(picks) < count:
            believer = believer.expecting(picks[-1])
            picks.append(self.pick(believer))
        return torch.cat(picks, -2)

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        """Return the objective [b, m] at `x` [b, m, d]; NaN where a limit is predicted to fail.

        A logarithmic one comes as a share of its highest value.
        """
        self.prepare(scene)
        believer = Believer.of(scene)
        objective = self.objective(believer).over_members(believer)
        if scene.rules.modelled:
            objective = objective.unless(~believer.found, FEASIBILITY)

        def score(chunk: Tensor) -> tuple[Tensor]:
            points = believer.at(chunk)
            violation = self._handling.excess(points).relu().sum(-1) * (objective.weighs is False)
            if objective.limit is not None:
                violation = violation.maximum(objective.limit(points))
            return (objective.score(points).where(violation <= 0, torch.nan),)

        (scores,) = map_rows(score, x, _APPRAISED_AT_ONCE)
        if not torch.as_tensor(objective.logarithmic).all():
            return scores
        highest = scores.nan_to_num(-torch.inf).amax(-1, keepdim=True)
        return (scores - highest).exp()

    def is_local(self, believer: Believer) -> bool:
        """Return whether the next point is due to be a periodic local search."""
        return self.local_every is not None and (believer.iteration + 1) % self.local_every == 0

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return how hard to search for the next point."""
        if self.follows_model:
            return in_lengthscales(believer, self.search_budget)
        return self.search_budget

    def pick(self, believer: Believer) -> Tensor:
        """Return the next point [b, 1, d], which maximises the `objective`."""
        objective = LOCAL if self.is_local(believer) else self.objective(believer)
        if not isinstance(objective, Objective):
            raise InputError(f"{type(self).__name__}.objective must return Objective(score).")
        budget = self.budget_for(believer)
        resumes = self.resumes and not _is_constrained(believer.scene) and self.local_every is None
        if resumes and believer.has_peaks:
            budget = budget._replace(rounds=(budget.rounds + 1) // 2)
        maxima = self.maximise(believer, objective, budget=budget)
        if resumes and not believer.scene.allowed.is_listed:
            believer.keep_peaks(maxima.x[:, : self.starts])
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
        """Return the maxima of `objective`; or of feasibility, while no feasible point is known.

        Args:
            candidates: [b, s, g, d], of which the best in each of the s groups climbs. By default
                they are the believer's, in `starts` groups.
        """
        if candidates is None:
            size = self.candidates // self.thinning
            # In a plane, half as many still start close enough to each peak. But a peak that
            # the shared candidates of a batch miss is missed by all its points.
            if believer.known.shape[-1] <= 2 and budget.rounds > 0 and believer.batch == 1:
                size //= 2
            candidates = believer.candidates(self.starts, max(size, 1), objective.centres)
        if objective.box is not None:
            budget = budget._replace(box=objective.box)
            candidates = _into_box(believer.scene, candidates, objective.box)
        return self.maximise_together(believer, [(objective, candidates)], budget)[0]

    def maximise_together(
        self, believer: Believer, searches: Sequence[tuple[Objective, Tensor]], budget: SearchBudget
    ) -> list[Maxima]:
        """Return the maxima of several objectives, which share the predictions of one ascent.

        Each of the `searches` is an objective and its candidates, which all have the same shape.
        """
        scene = believer.scene
        objectives = [
            self._as_searched(believer, objective, candidates) for objective, candidates in searches
        ]
        has_limit = any(objective.limit is not None for objective in objectives)
        if has_limit or scene.rules.modelled or scene.rules.has_cheap_limits:
            # The best start may yet prove infeasible, so the others must finish.
            budget = budget._replace(race=False)
        climb = Climb(
            scene=scene,
            objectives=objectives,
            handling=self._handling,
            moments=believer.moments,
            bits=self.bits,
        )
        results = climb.run([candidates for _, candidates in searches], budget)
        if self.bits is None or scene.allowed.is_listed:
            return results
        return [
            maxima._replace(x=scene.allowed.or_else(coarsened(maxima.x, self.bits), maxima.x))
            for maxima in results
        ]

    def _as_searched(
        self, believer: Believer, objective: Objective, candidates: Tensor
    ) -> Objective:
        """`objective` with the constraints handled, or another while it has nothing to go by."""
        rules = believer.scene.rules
        if rules.modelled:
            handled = self._handling.applied_to(objective, believer, candidates.flatten(1, 2))
            objective = handled._replace(limit=objective.limit)
        objective = objective.over_members(believer)
        if objective.weighs is not True and rules.objective is None:
            objective = objective.unless_flat(believer)
        if rules.modelled:
            objective = objective.unless(~believer.found, FEASIBILITY)
        return objective

    @property
    def _room(self) -> float:
        return float(self.usual_gap if self.gap is None else self.gap)

    @property
    def _handling(self) -> Handling:
        return Handling(kind=self.handling, threshold=self.threshold, scalar=self.scalar)


def rounds_for(believer: Believer, per_input: float, most: int) -> int:
    """Return the rounds of an ascent: `per_input` for each input beyond two, up to `most`.

    They are what a step's time goes on. The fewer the inputs, the closer the raw candidates come to
    a peak, unless that is on a constraint.
    """
    if _is_constrained(believer.scene):
        return most
    dim = believer.known.shape[-1]
    return min(most, int(per_input * max(dim - 2, 0)))


def scaled_budget(believer: Believer, per_input: float, most: int, more: int = 0) -> SearchBudget:
    """Return the ascent of the `rounds_for` these settings `in_lengthscales`, plus `more`."""
    budget = SearchBudget(rounds_for(believer, per_input, most))
    if budget.rounds + more > 0:
        budget = in_lengthscales(believer, budget)
    return budget._replace(rounds=budget.rounds + more)


def in_lengthscales(believer: Believer, budget: SearchBudget) -> SearchBudget:
    """Return the `budget` for a function of the predictions, which changes as the model does.

    An ascent that knows the lengthscales gets further in half the rounds, unless constraints cut
    across them.
    """
    scene = believer.scene
    if _is_constrained(scene) or not scene.has_lengthscale:
        return budget
    lengths = relative_lengths(scene.lengthscale)
    return budget._replace(rounds=(budget.rounds + 1) // 2, lengths=lengths)


def choose(believer: Believer, maxima: Maxima, preferred: Tensor | bool = True) -> Tensor:
    """Return the best of `maxima` [b, 1, d] that is allowed; if possible new, and `preferred`."""
    eligible = believer.scene.rules.allows(maxima.x)
    has_room = believer.has_room(maxima.x)
    if preferred is True and eligible.is_cpu:
        # Usually the best repeats no sample, which saves measuring the distances of all the others.
        usable = eligible & has_room
        row = maxima.best(usable)
        best = take_rows(maxima.x, row)
        if (usable.gather(-1, row) & believer.is_untried(best)).all():
            return best
    eligible = _narrowed(eligible, believer.is_untried(maxima.x) & has_room)
    if preferred is not True:
        eligible = _narrowed(eligible, preferred)
    return take_rows(maxima.x, maxima.best(eligible))


def _is_constrained(scene: Scene) -> bool:
    return bool(scene.rules.modelled) or scene.rules.has_cheap_constraints


def _narrowed(eligible: Tensor, wish: Tensor | bool) -> Tensor:
    """Those of the `eligible` [b, m] that meet the `wish`; all, for a seed where none does."""
    both = eligible & wish
    return both.where(both.any(-1, keepdim=True), eligible)


def _into_box(scene: Scene, candidates: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """`candidates` [b, s, g, d], with those outside the box's corners [b, 1, d] mapped into it."""
    low, high = box
    x = candidates.flatten(1, 2)
    within = ((x >= low) & (x <= high)).all(-1, keepdim=True)
    return scene.allowed.or_else(x.where(within, low.lerp(high, x)), x).view_as(candidates)
