"""Maximising a criterion of joint draws, over all the points of a batch at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from gpsample.core import Flag, InputError, Prediction, options
from gpsample.engine.acquisition.arguments import OF_THE_STEP, NamedCall, shape_or_type
from gpsample.engine.acquisition.averaging import Scorer, averaged, member_count
from gpsample.engine.acquisition.belief import MOST_DRAWS, Belief
from gpsample.engine.acquisition.improvement import Criterion, is_logarithmic
from gpsample.engine.acquisition.noisy import needs_only_least
from gpsample.engine.acquisition.posterior import Posterior
from gpsample.engine.acquisition.trials import keeps_seeds_apart
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import LEAST_GAP, Believer
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.joint_ascent import best_batch
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import chunk_rows, exact_distances, map_rows, nearest_distance

_SHAKEN_COPIES = 4  # of a batch, whose scores set the scale of its ascent
_SHAKE = 0.01  # their std around it, in the unit cube
_JOINT_ROUNDS = 15  # of that ascent in two inputs
_START_THINNING = 4  # divides the draws while a batch is first built, point by point
_FEWEST_FOR_MEMBER = 16  # draws


@dataclass(frozen=True)
class BatchInfill(Greedy):
    """Maximise `criterion(draws, best)`, which scores m batches of q points by their joint draws.

    It maps the losses `draws` [s, q, b, m] to [b, m]. Of the points `x` [q, b, m, d] in the unit
    cube, `best` and `scale` [b, 1], and `step`, it gets those that it names. A batch is built
    greedily, point by point. Pending points are part of it, and stay where they are.

    Args:
        draws: How many.
        joint: Whether the batch then climbs as a whole.
    """

    criterion: Criterion
    draws: int = 256
    joint: Flag = field(default=True, metadata=options.ADDED_LATER)
    usual_gap = 0
    thinning = 4
    resumes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.draws, "draws", least=_START_THINNING, most=MOST_DRAWS)
        _ = self._call  # a wrong name shows now, and not after the initial design has been paid for

    @cached_property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds."""

        def trial(toy: Posterior) -> Tensor:
            return self._of_batches(self.draws, toy, toy.candidates[:, None, -2:])

        return keeps_seeds_apart(trial)

    def objective(self, believer: Believer) -> Objective:
        """Return the criterion of the pending points together with one more."""
        if believer.scene.rules.objective is not None:
            return LOCAL
        thinning = _START_THINNING if self.joint else 1
        draws = self._draws_for_each_member(believer, self.draws // thinning)
        logarithmic = is_logarithmic(self.criterion)
        score = averaged(believer, partial(self._with_one_more, draws), logarithmic)
        return Objective(lambda points: score(points.x), logarithmic=logarithmic, predicted=False)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a short ascent if the batch will climb again, and otherwise that of `Infill`."""
        if not self.joint:
            return scaled_budget(believer, per_input=4, most=36, more=4)
        return scaled_budget(believer, per_input=1.5, most=24, more=2)._replace(tolerance=1e-2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return a batch [b, count, d] that was built point by point, and then moved uphill."""
        start = super().propose(scene, count)
        if not self.joint or scene.allowed.is_listed or scene.rules.objective is not None:
            return start
        believer = Believer.of(scene, count)
        x = self._climb_together(believer, start)
        usable = _keeps_apart(x, start, scene, self._room) & scene.rules.allows(x).all(-1)
        usable &= believer.found & ~scene.flat
        return x.where(usable[:, None, None], start)

    def _with_one_more(self, count: int, belief: Belief) -> Scorer:
        """The criterion of the pending points with each of some others, by `count` draws."""
        posterior = belief.observed
        pending = belief.pending
        normal = posterior.normal(count, pending.shape[-2] + 1)
        new_normal = normal[:, -1].T[..., None]  # [s, b, 1]
        pending_draws = None  # [s, p, b, 1]
        predict: Callable[[Tensor], Prediction] = posterior.predict
        if pending.shape[-2]:
            losses, predict = posterior.given_draws(pending, normal[:, :-1])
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
            batches = None
            if "x" in self._call.names:
                earlier = pending.movedim(1, 0)[:, :, None].expand(-1, *x.shape)
                batches = torch.cat([earlier, x[None]])
            return (self._score(belief, draws, batches),)

        rows = chunk_rows(normal.numel(), normal.device, at_least=self.starts)
        return lambda x: map_rows(score, x, rows)[0]

    def _climb_together(self, believer: Believer, start: Tensor) -> Tensor:
        """The batch `start` [b, q, d], moved uphill as a whole."""
        is_free = ~believer.scene.rules.space.is_discrete(start)
        shake = believer.stream.fork("shake").normal(_SHAKEN_COPIES, *start.shape[1:]) * is_free
        shaken = (start[:, None] + _SHAKE * shake).clamp(0, 1)
        budget = scaled_budget(believer, per_input=3, most=30, more=_JOINT_ROUNDS)
        draws = self._draws_for_each_member(believer, self.draws)
        logarithmic = is_logarithmic(self.criterion)
        return best_batch(
            believer,
            averaged(
                believer, lambda belief: partial(self._of_batches, draws, belief), logarithmic
            ),
            candidates=torch.cat([start[:, None], shaken], 1)[:, None],
            budget=budget._replace(reach=0.05, race=False),
            handling=self._handling,
            logarithmic=logarithmic,
        )

    def _of_batches(self, count: int, belief: Belief, x: Tensor) -> Tensor:
        """The criterion [b, m] of m batches `x` [b, m, q, d], by `count` draws."""
        draws = belief.observed.sample(x.movedim(1, 0), count)
        return self._score(belief, draws.permute(0, 3, 2, 1), x.movedim(2, 0))

    def _draws_for_each_member(self, belief: Belief, count: int) -> int:
        """An ensemble's members share the `count`, as far as each keeps enough for a spread."""
        return max(count // member_count(belief), min(count, _FEWEST_FOR_MEMBER))

    def _score(self, belief: Belief, draws: Tensor, x: Tensor | None) -> Tensor:
        """The criterion [b, m] of `draws` [s, q, b, m] at `x` [q, b, m, d]."""
        arguments = self._call.arguments(belief, draws=draws, x=x, best=belief.observed.best)
        value = self._call(*arguments)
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
            self.criterion, supplied=("draws", "x", *OF_THE_STEP), usual=("draws", "best")
        )


def _keeps_apart(x: Tensor, start: Tensor, scene: Scene, gap: float) -> Tensor:
    """[b], true where the batch `x` [b, q, d] repeats no point.

    It must also have kept half of the `gap`, or of as much of it as there was at its `start`.
    """

    def least_gap(batch: Tensor) -> Tensor:
        distances = exact_distances(batch, torch.cat([batch, scene.pending], -2))
        distances.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
        return distances.amin((-2, -1))

    new = (nearest_distance(x, scene.observed.x) > LEAST_GAP).all(-1)
    wanted = (least_gap(start).clamp_max(gap) / 2).clamp_min(LEAST_GAP)
    return new & (least_gap(x) >= wanted)
