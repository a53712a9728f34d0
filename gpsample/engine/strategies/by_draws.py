"""Maximising a criterion of joint draws, over all the points of a batch at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import InputError, Prediction, options
from gpsample.engine.acquisition.arguments import OF_THE_STEP, NamedCall, shape_or_type
from gpsample.engine.acquisition.belief import MOST_DRAWS, Belief
from gpsample.engine.acquisition.improvement import Criterion, is_logarithmic
from gpsample.engine.acquisition.noisy import needs_only_least
from gpsample.engine.acquisition.trials import keeps_seeds_apart
from gpsample.engine.optimize.ascent import Evaluation, SearchBudget, maximise
from gpsample.engine.search.believer import BATCH_GAP, LEAST_GAP, Believer
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import chunk_rows, exact_distances, map_rows, nearest_distance, take_rows

_SHAKEN_COPIES = 4  # of a batch, whose scores set the scale of its ascent
_SHAKE = 0.01  # their std around it, in the unit cube
_JOINT_ROUNDS = 15  # of that ascent in two inputs
_START_THINNING = 4  # divides the draws while a batch is first built, point by point


@dataclass(frozen=True)
class BatchInfill(Greedy):
    """Maximise `criterion(draws, best)`, which scores m batches of q points by their joint draws.

    It maps the losses `draws` [s, q, b, m] to [b, m]. Of `best` and `scale`, each [b, 1], and
    `step`, it gets those that it names. A batch is built point by point, and then climbs as a
    whole. Pending points are part of it, and stay where they are.

    Args:
        draws: How many.
    """

    criterion: Criterion
    draws: int = 256
    thinning = 4
    resumes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.draws, "draws", least=_START_THINNING, most=MOST_DRAWS)
        _ = self._call  # a wrong name shows now, and not after the initial design has been paid for

    @cached_property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds."""
        return keeps_seeds_apart(lambda toy: self._of_batches(toy, toy.candidates[:, None, -2:]))

    def objective(self, believer: Believer) -> Objective:
        """Return the criterion of the pending points together with one more."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        posterior = believer.observed
        normal = posterior.normal(self.draws // _START_THINNING, believer.waiting + 1)
        new_normal = normal[:, -1].T[..., None]  # [s, b, 1]
        pending_draws = None  # [s, p, b, 1]
        predict: Callable[[Tensor], Prediction] = posterior.predict
        if believer.waiting:
            losses, predict = posterior.given_draws(believer.pending, normal[:, :-1])
            pending_draws = losses.mT[..., None]
            if needs_only_least(self.criterion):
                pending_draws = pending_draws.amin(1, keepdim=True)

        def score(x: Tensor) -> tuple[Tensor]:
            mean, std = predict(x)
            draws = torch.addcmul(mean, std, new_normal)[:, None]
            if pending_draws is not None and needs_only_least(self.criterion):
                draws = draws.minimum(pending_draws)
            elif pending_draws is not None:
                draws = torch.cat([pending_draws.expand(-1, -1, -1, x.shape[-2]), draws], 1)
            return (self._score(believer, draws),)

        rows = chunk_rows(normal.numel(), normal.device, at_least=self.starts)
        return Objective(
            lambda points: map_rows(score, points.x, rows)[0],
            logarithmic=is_logarithmic(self.criterion),
            predicted=False,
        )

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a short ascent, as the batch will climb again."""
        return scaled_budget(believer, per_input=1.5, most=24, more=2)._replace(tolerance=1e-2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return a batch [b, count, d] that was built point by point, and then moved uphill."""
        start = super().propose(scene, count)
        if scene.allowed.is_listed or scene.rules.objective is not None:
            return start
        believer = Believer.of(scene, count)
        x = self._climb_together(believer, start)
        usable = _keeps_apart(x, start, scene) & scene.rules.allows(x).all(-1)
        usable &= believer.found & ~scene.flat
        return x.where(usable[:, None, None], start)

    def _climb_together(self, believer: Believer, start: Tensor) -> Tensor:
        """The batch `start` [b, q, d], moved uphill as one point in qd dimensions."""
        scene = believer.scene
        seeds, count, dim = start.shape
        frozen = scene.rules.space.is_discrete(start)

        def as_points(batches: Tensor) -> Tensor:
            """`batches` [b, m, qd] as points [b, mq, d] that obey the exact rules."""
            return scene.rules.project_smoothly(batches.reshape(seeds, -1, dim), frozen)

        def evaluate(batches: Tensor) -> Evaluation:
            m = batches.shape[1]
            x = as_points(batches)
            pending = scene.pending[:, None].expand(-1, m, -1, -1)
            score = self._of_batches(believer, torch.cat([pending, x.unflatten(1, (m, -1))], -2))
            return Evaluation(score, self._excess(believer, x).unflatten(1, (m, -1)).flatten(2))

        shake = believer.stream.fork("shake").normal(_SHAKEN_COPIES, count, dim) * ~frozen
        shaken = (start[:, None] + _SHAKE * shake).clamp(0, 1)
        candidates = torch.cat([start[:, None], shaken], 1).flatten(2)[:, None]
        budget = scaled_budget(believer, per_input=3, most=30, more=_JOINT_ROUNDS)._replace(
            reach=0.05, race=False, frozen=frozen.repeat(count)
        )
        if budget.lengths is not None:
            budget = budget._replace(lengths=budget.lengths.repeat(1, 1, count))
        maxima = maximise(evaluate, candidates, is_logarithmic(self.criterion), budget)
        return as_points(take_rows(maxima.x, maxima.best()))

    def _excess(self, believer: Believer, x: Tensor) -> Tensor:
        """How far [b, m, c] the points `x` [b, m, d] go beyond each of the scene's limits."""
        scene = believer.scene
        excesses = [scene.rules.cheap_excess(x)]
        if scene.rules.modelled:
            excesses.append(self._handling.excess(believer.at(x)))
        if scene.failed is not None:
            excesses.append(scene.failure_excess(x)[..., None])
        return torch.cat(excesses, -1)

    def _of_batches(self, belief: Belief, x: Tensor) -> Tensor:
        """The criterion [b, m] of m batches `x` [b, m, q, d]."""
        draws = belief.observed.sample(x.movedim(1, 0), self.draws)
        return self._score(belief, draws.permute(0, 3, 2, 1))

    def _score(self, belief: Belief, draws: Tensor) -> Tensor:
        """The criterion [b, m] of `draws` [s, q, b, m]."""
        value = self._call(*self._call.arguments(belief, draws=draws, best=belief.observed.best))
        if not isinstance(value, Tensor) or value.shape != draws.shape[2:]:
            raise InputError(
                "A criterion must map draws [s, q, b, m] to a tensor [b, m], not "
                f"{shape_or_type(value)}; reduce over dimension 1 for the batch's points, and 0 "
                "for the draws."
            )
        return value

    @cached_property
    def _call(self) -> NamedCall:
        return NamedCall.of(
            self.criterion, supplied=("draws", *OF_THE_STEP), usual=("draws", "best")
        )


def _keeps_apart(x: Tensor, start: Tensor, scene: Scene) -> Tensor:
    """[b], true where the batch `x` [b, q, d] has not closed up since its `start`, nor repeats."""

    def least_gap(batch: Tensor) -> Tensor:
        distances = exact_distances(batch, torch.cat([batch, scene.pending], -2))
        distances.diagonal(dim1=-2, dim2=-1).fill_(BATCH_GAP)
        return distances.amin((-2, -1))

    new = (nearest_distance(x, scene.observed.x) > LEAST_GAP).all(-1)
    return new & (least_gap(x) >= least_gap(start) / 2)
