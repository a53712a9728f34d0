"""Solving a problem in which every function is cheap, with no model (Sasena 2002, table 6.1)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.optimize.ascent import Evaluation, Maxima, SearchBudget
from gpsample.engine.search.believer import LEAST_GAP
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, take_rows

_STARTS = 64
_CANDIDATES = 128  # for each start
_NEAR = 1e-3  # the std of the second search's candidates around the first one's best point
_BATCH_GAP = 1e-3  # between the points of a batch


@dataclass(frozen=True)
class Direct(Strategy):
    """The optimum itself, and after it the best points that keep a little apart."""

    serves = OptimumGoal

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return the `count` best points [b, count, d] that are feasible and have not been run."""
        maxima = _search(scene)
        eligible = (maxima.violation == 0) & (nearest_distance(maxima.x, scene.taken) > LEAST_GAP)
        picks = []
        for _ in range(count):
            picks.append(take_rows(maxima.x, maxima.best(eligible)))
            eligible = eligible & ((maxima.x - picks[-1]).norm(dim=-1) > _BATCH_GAP)
        return torch.cat(picks, -2)


def _search(scene: Scene) -> Maxima:
    """Every point that two searches of the cheap objective looked at."""

    def evaluate(x: Tensor) -> Evaluation:
        assert scene.rules.objective is not None
        loss = scene.goal.loss(scene.rules.objective(x))
        return Evaluation(-loss, scene.rules.cheap_excess(x))

    candidates = scene.candidates(_STARTS * _CANDIDATES).unflatten(1, (_STARTS, -1))
    rough = scene.maximise(evaluate, candidates, SearchBudget(race=False))

    # A second search, from the best point alone, resolves it far more finely.
    best = take_rows(rough.x, rough.best())
    steps = _NEAR * scene.stream.fork("polish").normal(_CANDIDATES, best.shape[-1])
    around = torch.cat([best, (best + steps).clamp(0, 1)], 1)
    fine = scene.maximise(evaluate, around[:, None], SearchBudget(rounds=100, tolerance=1e-8))
    return fine.followed_by(rough)
