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
_LEAST_MARGIN = 0.03
_MOST_MARGIN = 3
_NEGLIGIBLE = 0.01  # a gain, as a share of the whole
_UNEXPLAINED = 0.1  # of the variance among isolated samples, beyond which the model is unreliable
_MOST_PENDING = 0.5  # for each sample, beyond which ever fewer points are the model's choice
_AUGMENTATION = 0.05  # the weight of the ranks' sum, beside their weighted maximum
_GOLDEN = (math.sqrt(5) - 1) / 2  # whose multiples spread evenly, modulo 1


class BelievedFront(NamedTuple):
    """The known points as the model has them, so free of noise. All objectives are minimised."""

    losses: Tensor  # [g, b, l]
    members: Tensor  # [b, l], true for those that are feasible and not dominated
    reference: Tensor  # [g, b, 1]

    @classmethod
    def of(cls, believer: Believer) -> "BelievedFront":
        """Return the front with the pending points, and stand-ins for samples beyond the bounds."""
        scene = believer.scene
        x = believer.known
        if scene.stand_ins is not None:
            moved, nearest = scene.stand_ins
            finished = nearest.where(moved[..., None], scene.observed.x)
            x = torch.cat([finished, x[:, finished.shape[1] :]], 1)
        mean = scene.model.predict_mean(x)
        if scene.warp is not None:
            mean = scene.warp.inverse(mean)
        losses = scene.goal.losses(scene.rules.of_goal(mean))
        members = nondominated(losses, believer.ranking.isfinite())
        share = believer.stream.fork("margin").uniform(1)
        margin = _LEAST_MARGIN * (_MOST_MARGIN / _LEAST_MARGIN) ** share
        return cls(losses, members, cast(Pareto, scene.goal).reference_for(losses, members, margin))

    @property
    def ideal(self) -> Tensor:
        """The best value [g, b, 1] of each objective on the front."""
        return self.losses.where(self.members, torch.inf).amin(-1, keepdim=True)


def predicted_losses(scene: Scene, outputs: Prediction) -> Prediction:
    """Return the objectives [g, b, m] among the `outputs`, unwarped and to be minimised."""
    if scene.warp is not None:
        outputs = scene.warp.back(outputs)
    mean = scene.goal.losses(scene.rules.of_goal(outputs.mean))
    return Prediction(mean, scene.rules.of_goal(outputs.std))


def random_ray(believer: Believer, objectives: int) -> Tensor:
    """Return this point's random direction [g, b, 1], which is positive in all `objectives`."""
    return believer.stream.fork("ray").normal(objectives).abs().T[..., None]


@dataclass(frozen=True, kw_only=True)
class FrontSearch(Greedy, Ablatable):
    """Maximises a logarithmic `score`, times the chance of obeying the constraints.

    The `ExplorationGP` chooses instead for every other point while the gain is negligible and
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
        """Return the logarithm of what a point is expected to add to the `front`."""

    def log_whole(self, believer: Believer, front: BelievedFront) -> Tensor | float:
        """Return the `score` [b, 1] of a gain that is as large as the front itself."""
        return 0.0

    def objective(self, believer: Believer) -> Objective:
        """Return the `score`, with centres on the front or between neighbours along it."""
        front = BelievedFront.of(believer)
        stream = believer.stream.fork("centres")
        order = front.losses[0].where(front.members, torch.inf).argsort(stable=True)
        count = front.members.sum(-1, keepdim=True)
        places = stream.bits(self.starts * self.candidates) % count
        member = take_rows(believer.known, order.gather(-1, places))
        neighbour = take_rows(believer.known, order.gather(-1, (places + 1) % count))
        # The clamp puts a third of the centres on the members themselves.
        share = (1.5 * stream.fork("share").uniform(places.shape[1], 1) - 0.25).clamp(0, 1)
        centres = member.lerp(neighbour, share)
        return Objective(self.score(believer, front), logarithmic=True, centres=centres)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a short climb, as each step has many gaps of nearly equal worth to choose from."""
        return SearchBudget(rounds_for(believer, 4, 20) + 6, tolerance=1e-3)

    def pick(self, believer: Believer) -> Tensor:
        """Return the next point [b, 1, d]. Each raw candidate has a centre of its own."""
        objective = self.objective(believer)
        candidates = believer.candidates(self.starts * self.candidates, 1, objective.centres)
        candidates = candidates[:, :, 0].unflatten(1, (self.starts, self.candidates))
        maxima = self.maximise(believer, objective, candidates, self.budget_for(believer))
        x = choose(believer, maxima)

        share = believer.iteration * _GOLDEN % 1
        samples = believer.scene.observed.x.shape[-2]
        too_many_pending = share * believer.waiting > _MOST_PENDING * samples
        if self.without == "doubt" or not (too_many_pending or believer.iteration % 2):
            return x

        exploration = ExplorationGP.of(believer)
        front = BelievedFront.of(believer)
        log_gain = maxima.score.gather(-1, maxima.best()) - self.log_whole(believer, front)
        is_stalled = (log_gain < math.log(_NEGLIGIBLE)) & (exploration.unexplained > _UNEXPLAINED)
        explores = (is_stalled | too_many_pending) & believer.found[:, None]
        if not explores.any():
            return x
        ranks = _scalarised_ranks(exploration, believer, front)
        return exploration.pick(self, believer, ranks).where(explores[..., None], x)


def _scalarised_ranks(
    exploration: ExplorationGP, believer: Believer, front: BelievedFront
) -> Tensor:
    """The ranks [b, n] of a random Chebyshev scalarisation of the objectives' own ranks."""
    ranks = exploration.ranks(front.losses)
    ray = random_ray(believer, objectives=len(ranks))
    loss = (ray * ranks).amax(0) + _AUGMENTATION * ranks.sum(0)
    return exploration.ranks(torch.zeros_like(believer.loss).scatter(-1, exploration.rows, loss))
