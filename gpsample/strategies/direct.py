"""Solving a problem in which every function is cheap, with no model (Sasena 2002, table 6.1)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.goals import OptimumGoal
from gpsample.strategies.scene import Scene, Strategy
from gpsample.strategies.search import Effort, Summits, Terrain, search
from gpsample_kernels.distances import nearest_distance, take_rows

_STARTS, _CANDIDATES, _LEAST_GAP = 64, 128, 1e-3


@dataclass(frozen=True)
class Direct(Strategy):
    """The optimum itself, and after it the best points that keep a little apart."""

    serves = OptimumGoal

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""

        def landscape(x: Tensor) -> Terrain:
            assert scene.rules.objective is not None
            return Terrain(-scene.goal.loss(scene.rules.objective(x)), scene.rules.cheap_excess(x))

        candidates = scene.candidates(_STARTS * _CANDIDATES).unflatten(1, (_STARTS, -1))
        summits = search(landscape, candidates, effort=Effort(race=False))
        # A second search, from the winner alone, resolves it far more finely.
        winner = take_rows(summits.x, summits.best())
        steps = 1e-3 * scene.stream.fork("polish").normal(_CANDIDATES, winner.shape[-1])
        around = torch.cat([winner, (winner + steps).clamp(0, 1)], 1)
        finer = search(landscape, around[:, None], effort=Effort(100, 1e-8))
        summits = Summits(*(torch.cat(pair, 1) for pair in zip(finer, summits, strict=True)))
        eligible = (summits.breach == 0) & (nearest_distance(summits.x, scene.taken) > 1e-6)
        picks = []
        for _ in range(count):
            picks.append(take_rows(summits.x, summits.best(eligible)))
            eligible = eligible & ((summits.x - picks[-1]).norm(dim=-1) > _LEAST_GAP)
        return torch.cat(picks, -2)
