"""Solving a problem in which every function is cheap, with no model (Sasena 2002, table 6.1)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.optimize.ascent import Evaluation, Maxima, SearchBudget
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, take_rows

_STARTS, _CANDIDATES, _LEAST_GAP = 64, 128, 1e-3


@dataclass(frozen=True)
class Direct(Strategy):
    """The optimum itself, and after it the best points that keep a little apart."""

    serves = OptimumGoal

    def propose(self, scene: Scene, count: int) -> Tensor:

        def evaluate(x: Tensor) -> Evaluation:
            assert scene.rules.objective is not None
            loss = scene.goal.loss(scene.rules.objective(x))
            return Evaluation(-loss, scene.rules.cheap_excess(x))

        candidates = scene.candidates(_STARTS * _CANDIDATES).unflatten(1, (_STARTS, -1))
        maxima = scene.maximise(evaluate, candidates, SearchBudget(race=False))
        # A second search, from the winner alone, resolves it far more finely.
        winner = take_rows(maxima.x, maxima.best())
        steps = 1e-3 * scene.stream.fork("polish").normal(_CANDIDATES, winner.shape[-1])
        around = torch.cat([winner, (winner + steps).clamp(0, 1)], 1)
        finer = scene.maximise(evaluate, around[:, None], SearchBudget(100, 1e-8))
        maxima = Maxima(*(torch.cat(pair, 1) for pair in zip(finer, maxima, strict=True)))
        eligible = (maxima.violation == 0) & (nearest_distance(maxima.x, scene.taken) > 1e-6)
        picks = []
        for _ in range(count):
            picks.append(take_rows(maxima.x, maxima.best(eligible)))
            eligible = eligible & ((maxima.x - picks[-1]).norm(dim=-1) > _LEAST_GAP)
        return torch.cat(picks, -2)
