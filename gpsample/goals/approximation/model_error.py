"""Sampling where successive models disagree (Crombecq et al. 2011)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Several
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, nearest_index, take_rows

_GRID = 2500


@dataclass(frozen=True)
class ModelError(Strategy):
    """Sample where the last few models differ most (Crombecq et al. 2011, section 6).

    The difference is multiplied by the distance to the nearest sample, since it always peaks where
    the last one was added.
    """

    models: Several = 3

    def propose(self, scene: Scene, count: int) -> Tensor:
        memory = scene.memory
        grid = scene.allowed.sample(_GRID * -(-min(scene.allowed.dim, 8) // 2), scene.lasting)
        latest = scene.model.predict_median(grid).movedim(0, 1)[..., None]
        history = torch.cat([memory.get("means", latest), latest], -1)[..., -self.models :]
        memory["means"] = history
        change = scene.squares((history.amax(-1) - history.amin(-1)).movedim(1, 0)).sum(0).sqrt()

        # Fresh points take the value of the nearest on the grid, which therefore never runs out.
        x = scene.candidates(max(_GRID, 20 * count))
        weight = (change.gather(-1, nearest_index(x, grid)) + 1e-9) * scene.promising(x)
        gap, picks = nearest_distance(x, scene.taken), []
        for _ in range(count):
            picks.append(take_rows(x, (weight * gap).argmax(-1, keepdim=True)))
            gap = gap.minimum(torch.linalg.vector_norm(x - picks[-1], dim=-1))
        return torch.cat(picks, -2)
