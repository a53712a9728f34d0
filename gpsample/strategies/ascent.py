"""Building a batch one point at a time, each by gradient ascent under the constraints."""

from abc import abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample import options
from gpsample.criteria import log_ei
from gpsample.errors import InputError, unknown
from gpsample.goals import OptimumGoal
from gpsample.strategies.discrete import search_rounded
from gpsample.strategies.outlook import Forecast, Outlook, Score
from gpsample.strategies.scene import Scene, Strategy
from gpsample.strategies.search import FULL, Effort, Summits, Terrain, search
from gpsample_kernels.chunks import map_rows
from gpsample_kernels.distances import nearest_distance, take_rows

_HANDLINGS = ("predicted", "probability", "violation", "weight", "penalty")


class Aim(NamedTuple):
    """What one search maximises. Each flag holds for all seeds, or is a tensor [b]."""

    score: Score
    logarithmic: Tensor | bool = False
    # Whether the score already weighs the modelled constraints, which then set no limit.
    weighs: Tensor | bool = False
    centres: Tensor | None = None  # [b, m, d] to look near, instead of the best samples
    limit: Score | None = None  # must not be positive
    box: tuple[Tensor, Tensor] | None = None  # the corners [b, 1, d] to stay within

    def unless(self, condition: Tensor, other: "Aim") -> "Aim":
        """This aim, but `other` for the seeds where `condition` [b] holds."""
        if (share := condition.double().mean().item()) in (0, 1):
            return other if share else self

        def score(forecast: Forecast) -> Tensor:
            return torch.where(condition[:, None], other.score(forecast), self.score(forecast))

        logarithmic = (condition & other.logarithmic) | (~condition & self.logarithmic)
        weighs = (condition & other.weighs) | (~condition & self.weighs)
        if self.limit is None and other.limit is None:
            return self._replace(score=score, logarithmic=logarithmic, weighs=weighs)

        def limit(forecast: Forecast) -> Tensor:
            theirs, ours = (
                -1 if aim.limit is None else aim.limit(forecast) for aim in (other, self)
            )
            return torch.where(condition[:, None], theirs, ours)

        return Aim(score, logarithmic, weighs, self.centres, limit, self.box)


LOCAL = Aim(lambda forecast: -forecast.mean)
GLOBAL = Aim(lambda forecast: forecast.outputs.std[0])


@dataclass(frozen=True, kw_only=True)
class Ascent(Strategy):
    """The settings and the loop that all strategies of gradient ascent share.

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
    starts: int = 8
    candidates: int = 128
    serves: ClassVar[type] = OptimumGoal
    effort: ClassVar[Effort] = FULL

    def __post_init__(self) -> None:
        if self.handling not in _HANDLINGS:
            raise unknown("handling of constraints", self.handling, _HANDLINGS)
        if self.threshold is not None:
            most = {"probability": 1, "violation": torch.inf}.get(self.handling, 0)
            if not 0 < options.real(self.threshold, "threshold") < most:
                raise InputError(
                    "threshold must be between 0 and 1 with handling=probability, or positive with "
                    f"handling=violation, not {self.threshold} with handling={self.handling}."
                )
        options.flag(self.scalar, "scalar")
        if self.local_every is not None:
            options.whole(self.local_every, "local_every")
        options.whole(self.starts, "starts")
        options.whole(self.candidates, "candidates")

    @abstractmethod
    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""

    def prepare(self, scene: Scene) -> None:
        """Update the scene's memory with the latest results, before a batch is chosen."""

    def learn(self, outlook: Outlook, wanted: Tensor) -> None:
        """Update the scene's memory, given the point [b, 1, d] at which the aim was largest."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        self.prepare(scene)
        outlook = Outlook.of(scene, count)
        picks = [self.pick(outlook)]
        while len(picks) < count:
            outlook = outlook.expecting(picks[-1])
            picks.append(self.pick(outlook))
        return torch.cat(picks, -2)

    def appraise(self, scene: Scene, x: Tensor) -> Tensor:
        """See `Strategy`. It is NaN where a constrained output is predicted out of bounds."""
        self.prepare(scene)
        aim = self.pictured(outlook := Outlook.of(scene))
        if scene.rules.modelled:
            aim = aim.unless(~outlook.found, feasibility(outlook))

        def score(chunk: Tensor) -> tuple[Tensor]:
            value = aim.score(forecast := outlook.forecast(chunk))
            limits = [self._excess(scene, forecast).relu().sum(-1) * (aim.weighs is False)]
            limits += [] if aim.limit is None else [aim.limit(forecast)]
            return (value.where(torch.stack(limits).amax(0) <= 0, torch.nan),)

        (value,) = map_rows(score, x, 512)
        highest = value.nan_to_num(-torch.inf).amax(-1, keepdim=True)
        return (value - highest).exp() if torch.as_tensor(aim.logarithmic).all() else value

    def pictured(self, outlook: Outlook) -> Aim:
        """The aim that best shows what the strategy looks for."""
        return self.aim(outlook)

    def is_local(self, outlook: Outlook) -> bool:
        """Whether the next point is due to be a periodic local search."""
        return self.local_every is not None and (outlook.iteration + 1) % self.local_every == 0

    def effort_for(self, outlook: Outlook) -> Effort:
        """How hard to search for the next point."""
        return self.effort

    def pick(self, outlook: Outlook) -> Tensor:
        """The next point [b, 1, d]."""
        aim = LOCAL if self.is_local(outlook) else self.aim(outlook)
        summits = self.survey(outlook, aim, effort=self.effort_for(outlook))
        self.learn(outlook, take_rows(summits.x, summits.best()))
        return choose(outlook, summits)

    def survey(
        self, outlook: Outlook, aim: Aim, candidates: Tensor | None = None, effort: Effort = FULL
    ) -> Summits:
        """Search for the maxima of `aim`, or first for feasibility if there has been none."""
        scene = outlook.scene
        if candidates is None:
            candidates = outlook.candidates(self.starts, self.candidates, aim.centres)
        if aim.box is not None:
            effort, (low, high) = effort._replace(box=aim.box), (c[:, None] for c in aim.box)
            within = ((candidates >= low) & (candidates <= high)).all(-1, keepdim=True)
            squeezed = candidates.where(within, low.lerp(high, candidates)).flatten(1, 2)
            candidates = scene.allowed.or_else(squeezed, candidates.flatten(1, 2)).view_as(
                candidates
            )
        if scene.rules.modelled and self.handling in ("weight", "penalty"):
            aim = self._folded(outlook, aim, candidates.flatten(1, 2))._replace(limit=aim.limit)
        if aim.weighs is not True and scene.rules.objective is None:  # equal outputs say nothing
            aim = aim.unless(scene.flat, apart(outlook))
        if scene.rules.modelled:
            aim = aim.unless(~outlook.found, feasibility(outlook))

        def landscape(x: Tensor) -> Terrain:
            forecast = outlook.forecast(x)
            limits = [scene.rules.cheap_excess(x)]
            if scene.rules.modelled and aim.weighs is not True:
                limits.append(self._excess(scene, forecast))
                if isinstance(aim.weighs, Tensor):
                    limits[-1] = limits[-1].masked_fill(aim.weighs[:, None, None], -1)
            if aim.limit is not None:
                limits.append(aim.limit(forecast)[..., None])
            if scene.failed is not None:
                limits.append(scene.danger(x)[..., None])
            return Terrain(aim.score(forecast), torch.cat(limits, -1))

        # Under constraints the leader may yet prove infeasible, so the others must finish.
        if scene.rules.modelled or scene.rules.cheap or aim.limit is not None:
            effort = effort._replace(race=False)
        if scene.rules.space.discrete:
            return search_rounded(scene.rules.space, landscape, candidates, aim.logarithmic, effort)
        return search(landscape, candidates, aim.logarithmic, effort)

    def _excess(self, scene: Scene, forecast: Forecast) -> Tensor:
        """The metrics of Sasena's table 5.1, as [b, m, c] values that must not be positive."""
        limits, (mean, std) = scene.rules.modelled, forecast.outputs
        excess, std = limits.excess(mean[1:]), limits.by_side(std[1:])
        if self.handling == "probability":
            excess = excess + NormalDist().inv_cdf(self.threshold or 0.95) * std
        elif self.handling == "violation":
            expected = log_ei(-excess, std, excess.new_zeros(())).exp()
            excess = expected - (self.threshold or 0.01)
        return excess.amax(-1, keepdim=True) if self.scalar else excess

    def _folded(self, outlook: Outlook, aim: Aim, candidates: Tensor) -> Aim:
        """`aim` with the modelled constraints folded into its score, by weight or by penalty."""
        if aim.weighs is True:
            return aim
        if self.handling == "weight" and aim.logarithmic is True:
            return weighted(outlook, aim)
        scene, forecast = outlook.scene, outlook.forecast(candidates)
        floor = aim.score(forecast).nan_to_num(torch.inf, neginf=torch.inf).amin(-1, keepdim=True)
        if self.handling == "weight":
            # A score of either sign cannot be multiplied by a probability, but its rise above the
            # lowest one can.
            return weighted(outlook, Aim(lambda f: (aim.score(f) - floor).clamp_min(1e-300).log()))
        scale = self._excess(scene, forecast).abs().mean(-2, keepdim=True)
        size = (aim.score(forecast).nan_to_num(-torch.inf).amax(-1, keepdim=True) - floor).abs()

        def penalised(forecast: Forecast) -> Tensor:
            breach = (self._excess(scene, forecast) / scale).relu().sum(-1)
            return aim.score(forecast).where(breach == 0, floor - size * (1 + breach))

        return Aim(penalised, aim.logarithmic, weighs=True)


def rounds_for(outlook: Outlook, per_input: float, most: int) -> int:
    """The length of a climb, which is what a step's time goes on: 0 in up to two inputs.

    The fewer the inputs, the closer the raw candidates come, unless the peak is on a constraint.
    """
    rules, dim = outlook.scene.rules, outlook.known.shape[-1]
    return most if rules.modelled or rules.cheap else min(most, int(per_input * max(dim - 2, 0)))


def weighted(outlook: Outlook, aim: Aim) -> Aim:
    """A logarithmic `aim` times the probability of feasibility (Sasena 2002, 5.1.1)."""
    return Aim(lambda f: aim.score(f) + outlook.scene.log_feasible(f.outputs), True, weighs=True)


def feasibility(outlook: Outlook) -> Aim:
    """The probability of feasibility: Sasena's ISC13."""
    return Aim(lambda f: outlook.scene.log_feasible(f.outputs), True, weighs=True)


def apart(outlook: Outlook, mask: Tensor | None = None) -> Aim:
    """The distance to the nearest of the known points that `mask` [b, l] keeps."""
    return Aim(
        lambda f: nearest_distance(f.x, outlook.known, mask).clamp(1e-150, 1e150).log(), True
    )


def choose(outlook: Outlook, summits: Summits, preferred: Tensor | bool = True) -> Tensor:
    """The best of `summits` [b, 1, d] that is allowed and new, and if possible `preferred` too."""
    allowed = outlook.scene.rules.allows(summits.x)
    if preferred is True and not outlook.waiting:  # usually the best is new, and that settles it
        first = take_rows(summits.x, summits.best(allowed))
        if outlook.is_new(first).all():
            return first
    eligible = allowed
    for wish in (outlook.is_new(summits.x), preferred):
        narrower = eligible & wish
        eligible = narrower.where(narrower.any(-1, keepdim=True), eligible)
    return take_rows(summits.x, summits.best(eligible))
