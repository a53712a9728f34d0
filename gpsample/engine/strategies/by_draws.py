"""Maximising a criterion of joint draws, over all the points of a batch at once."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.acquisition.arguments import OF_THE_STEP, NamedCall
from gpsample.engine.acquisition.belief import MOST_DRAWS, Belief
from gpsample.engine.acquisition.improvement import Criterion, is_logarithmic
from gpsample.engine.acquisition.trials import keeps_seeds_apart
from gpsample.engine.optimize.ascent import Evaluation, SearchBudget, maximise
from gpsample.engine.search.believer import BATCH_GAP, LEAST_GAP, Believer
from gpsample.engine.search.greedy import Greedy, rounds_for
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import chunk_rows, exact_distances, map_rows, nearest_distance, take_rows

_VARIANTS, _SHAKE = 4, 0.01  # how many shaken copies of a batch set the scale of its climb
_THINNER = 4  # the draws with which a start is built, point by point, are fewer by this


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

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.draws, "draws", _THINNER, MOST_DRAWS)
        _ = self._call  # a wrong name shows now, and not after the initial design has been paid for

    @cached_property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds."""
        return keeps_seeds_apart(lambda toy: self._of_batches(toy, toy.candidates[:, None, -2:]))

    def objective(self, believer: Believer) -> Objective:
        """The criterion of the pending points together with one more."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        posterior, pending = believer.observed, believer.pending
        normal = posterior.normal(self.draws // _THINNER, believer.waiting + 1)
        own, fixed, implied = normal[:, -1].T[..., None], None, posterior.predict
        if believer.waiting:
            values, implied = posterior.given_draws(pending, normal[:, :-1])
            fixed = values.mT[..., None]

        def score(x: Tensor) -> tuple[Tensor]:
            mean, std = implied(x)
            draws = torch.addcmul(mean, std, own)[:, None]
            if fixed is not None:
                draws = torch.cat([fixed.expand(-1, -1, -1, x.shape[-2]), draws], 1)
            return (self._score(believer, draws),)

        rows = chunk_rows(normal.numel(), normal.device, at_least=self.starts)
        return Objective(lambda at: map_rows(score, at.x, rows)[0], is_logarithmic(self.criterion))

    def budget_for(self, believer: Believer) -> SearchBudget:
        """A short climb, as the batch will climb again."""
        return SearchBudget(rounds_for(believer, 1.5, 24) + 2, 1e-2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        start = super().propose(scene, count)
        if scene.allowed.is_listed or scene.rules.objective is not None:
            return start
        believer = Believer.of(scene, count)
        x = self._climb_together(believer, start)
        sound = _keeps_apart(x, start, scene) & scene.rules.allows(x).all(-1)
        return x.where((sound & believer.found & ~scene.flat)[:, None, None], start)

    def _climb_together(self, believer: Believer, start: Tensor) -> Tensor:
        """The batch `start` [b, q, d], moved uphill as one point in qd dimensions."""
        scene, rules = believer.scene, believer.scene.rules
        frozen = rules.space.is_discrete(start)

        def points(flat: Tensor) -> Tensor:
            x = flat.reshape(len(start), -1, start.shape[-1])
            return rules.project_smoothly(x, frozen)

        def evaluate(flat: Tensor) -> Evaluation:
            x, m = points(flat), flat.shape[1]
            pending = scene.pending[:, None].expand(-1, m, -1, -1)
            score = self._of_batches(believer, torch.cat([pending, x.unflatten(1, (m, -1))], -2))
            excess = [rules.cheap_excess(x)]
            excess += [self._handling.excess(believer.at(x))] if rules.modelled else []
            excess += [] if scene.failed is None else [scene.failure_excess(x)[..., None]]
            return Evaluation(score, torch.cat(excess, -1).unflatten(1, (m, -1)).flatten(2))

        shake = believer.stream.fork("shake").normal(_VARIANTS, *start.shape[1:]) * ~frozen
        batches = torch.cat([start[:, None], (start[:, None] + _SHAKE * shake).clamp(0, 1)], 1)
        rounds, frozen_axes = rounds_for(believer, 3, 30) + 15, frozen.repeat(start.shape[1])
        budget = SearchBudget(rounds, reach=0.05, race=False, frozen=frozen_axes)
        logarithmic = is_logarithmic(self.criterion)
        maxima = maximise(evaluate, batches.flatten(2)[:, None], logarithmic, budget)
        return points(take_rows(maxima.x, maxima.best()))

    def _of_batches(self, belief: Belief, x: Tensor) -> Tensor:
        """The criterion [b, m] of m batches `x` [b, m, q, d]."""
        draws = belief.observed.sample(x.movedim(1, 0), self.draws)
        return self._score(belief, draws.permute(0, 3, 2, 1))

    def _score(self, belief: Belief, draws: Tensor) -> Tensor:
        value = self._call(*self._call.arguments(belief, draws=draws, best=belief.observed.best))
        if not isinstance(value, Tensor) or value.shape != draws.shape[2:]:
            found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"A criterion must map draws [s, q, b, m] to a tensor [b, m], not {found}; reduce "
                "over dimension 1 for the batch's points, and 0 for the draws."
            )
        return value

    @cached_property
    def _call(self) -> NamedCall:
        return NamedCall.of(self.criterion, ("draws", *OF_THE_STEP), ("draws", "best"))


def _keeps_apart(x: Tensor, start: Tensor, scene: Scene) -> Tensor:
    """[b], true where the batch `x` [b, q, d] has not closed up since its `start`, nor repeats."""

    def gap(batch: Tensor) -> Tensor:
        distances = exact_distances(batch, torch.cat([batch, scene.pending], -2))
        distances.diagonal(dim1=-2, dim2=-1).fill_(BATCH_GAP)
        return distances.amin((-2, -1))

    new = (nearest_distance(x, scene.observed.x) > LEAST_GAP).all(-1)
    return new & (gap(x) >= gap(start) / 2)
