"""What the strategies for a trade-off share: the believed front, and a search along it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from gpsample.core import InputError, Prediction
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Score
from gpsample.engine.search.exploration_gp import ExplorationGP
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.pareto.goal import Pareto
from gpsample_kernels import take_rows
from gpsample_kernels.dominance import nondominated

# A reference near the front fills it in, and a far one extends it, even to a separate piece. Each
# point draws its own between these, in extents of the front.
_MARGINS = 0.03, 3
_NEGLIGIBLE = 0.01  # a gain, as a share of the whole
_UNEXPLAINED = 0.1  # of the variance among isolated samples, beyond which the model is in doubt
_BELIEVED = 0.5  # pending points for each sample, beyond which ever fewer are the model's choice
_GOLDEN = (math.sqrt(5) - 1) / 2


class BelievedFront(NamedTuple):
    """The known points as the model has them, so free of noise. All objectives are minimised."""

    losses: Tensor  # [g, b, l]
    members: Tensor  # [b, l], true for those that are feasible and not dominated
    reference: Tensor  # [g, b, 1]

    @classmethod
    def of(cls, believer: Believer) -> "BelievedFront":
        """The front with the pending points, and with stand-ins for samples beyond the bounds."""
        scene, x = believer.scene, believer.known
        if scene.stand_ins is not None:
            moved, nearest = scene.stand_ins
            told = nearest.where(moved[..., None], scene.observed.x)
            x = torch.cat([told, x[:, told.shape[1] :]], 1)
        mean = scene.model.predict_mean(x)
        mean = mean if scene.warp is None else scene.warp.inverse(mean)
        losses = scene.goal.losses(scene.rules.of_goal(mean))
        members = nondominated(losses, believer.ranking.isfinite())
        near, far = _MARGINS
        margin = near * (far / near) ** believer.stream.fork("margin").uniform(1)
        return cls(losses, members, cast(Pareto, scene.goal).reference_for(losses, members, margin))


def predicted_losses(scene: Scene, outputs: Prediction) -> Prediction:
    """The objectives [g, b, m] among the `outputs`, in their own units, and to be minimised."""
    outputs = outputs if scene.warp is None else scene.warp.back(outputs)
    mean, std = map(scene.rules.of_goal, outputs)
    return Prediction(scene.goal.losses(mean), std)


@dataclass(frozen=True, kw_only=True)
class FrontSearch(Greedy, Ablatable):
    """Maximises a logarithmic `score`, times the chance of obeying the constraints.

    A more doubtful model chooses instead, for every other point while the gain is negligible and
    the model predicts isolated samples badly, and for most of a batch that outnumbers the samples.
    """

    handling: str = "weight"
    candidates: int = 32
    serves: ClassVar[type] = Pareto
    optional: ClassVar[tuple[str, ...]] = ("doubt",)
    flexible = True
    refit_growth = 1.1
    bits = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local_every is not None:
            raise InputError("local_every needs a single objective to descend.")

    @abstractmethod
    def score(self, believer: Believer, front: BelievedFront) -> Score:
        """The logarithm of what a point is expected to add to the `front`."""

    def log_whole(self, believer: Believer, front: BelievedFront) -> Tensor | float:
        """The `score` [b, 1] of a gain that is as large as the front itself."""
        return 0.0

    def objective(self, believer: Believer) -> Objective:
        """The `score`, with centres on the front or between neighbours along it."""
        front = BelievedFront.of(believer)
        order = front.losses[0].where(front.members, torch.inf).argsort(stable=True)
        count, stream = front.members.sum(-1, keepdim=True), believer.stream.fork("centres")
        place = stream.bits(self.starts * self.candidates) % count
        ends = place, (place + 1) % count
        one, next_ = (take_rows(believer.known, order.gather(-1, rows)) for rows in ends)
        share = (1.5 * stream.fork("share").uniform(place.shape[1], 1) - 0.25).clamp(0, 1)
        return Objective(self.score(believer, front), True, centres=one.lerp(next_, share))

    def budget_for(self, believer: Believer) -> SearchBudget:
        """A short climb, as each step has many gaps of nearly equal worth to choose from."""
        return SearchBudget(rounds_for(believer, 4, 20) + 6, 1e-3)

    def pick(self, believer: Believer) -> Tensor:
        """The next point [b, 1, d]. Each raw candidate has a centre of its own."""
        objective, groups = self.objective(believer), (self.starts, self.candidates)
        raw = believer.candidates(self.starts * self.candidates, 1, objective.centres)
        raw = raw[:, :, 0].unflatten(1, groups)
        maxima = self.maximise(believer, objective, raw, self.budget_for(believer))
        x, n = choose(believer, maxima), believer.scene.observed.x.shape[-2]
        blind = believer.iteration * _GOLDEN % 1 * believer.waiting > _BELIEVED * n
        if self.without == "doubt" or not (blind or believer.iteration % 2):
            return x
        doubt, front = ExplorationGP.of(believer), BelievedFront.of(believer)
        gain = maxima.score.gather(-1, maxima.best()) - self.log_whole(believer, front)
        idle = (gain < math.log(_NEGLIGIBLE)) & (doubt.unexplained > _UNEXPLAINED)
        if not (idle := (idle | blind) & believer.found[:, None]).any():
            return x
        # A random Chebyshev scalarisation of the objectives' ranks, ranked in its turn.
        ranks = doubt.ranks(front.losses)
        ray = believer.stream.fork("ray").normal(len(ranks)).abs().T[..., None]
        loss = (ray * ranks).amax(0) + 0.05 * ranks.sum(0)
        ranks = doubt.ranks(torch.zeros_like(believer.loss).scatter(-1, doubt.rows, loss))
        return doubt.pick(self, believer, ranks).where(idle[..., None], x)
