"""Sampling where successive models disagree (Crombecq et al. 2011)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Several
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, nearest_index, take_rows

_GRID = 2500  # points at which the models are compared, for every two inputs up to eight


@dataclass(frozen=True)
class ModelError(Strategy):
    """Sample where the last few models differ most (Crombecq et al. 2011, section 6).

    The difference is multiplied by the distance to the nearest sample, since it always peaks where
    the last one was added.
    """

    models: Several = 3

    def propose(self, scene: Scene, count: int) -> Tensor:
        grid_size = _GRID * math.ceil(min(scene.allowed.dim, 8) / 2)
        grid = scene.allowed.sample(grid_size, scene.lasting)
        disagreement = self._disagreement(scene, grid)

        # Fresh points take the value of the nearest on the grid, which therefore never runs out.
        x = scene.candidates(max(_GRID, 20 * count))
        weight = (disagreement.gather(-1, nearest_index(x, grid)) + 1e-9) * scene.promising(x)
        gap = nearest_distance(x, scene.taken)
        picks = []
        for _ in range(count):
            pick = take_rows(x, (weight * gap).argmax(-1, keepdim=True))
            picks.append(pick)
            gap = gap.minimum(torch.linalg.vector_norm(x - pick, dim=-1))
        return torch.cat(picks, -2)

    def _disagreement(self, scene: Scene, grid: Tensor) -> Tensor:
        """The range [b, m] of the last models on the `grid`. The present one is remembered."""
        latest = scene.model.predict_median(grid).movedim(0, 1)[..., None]
        history = torch.cat([scene.memory.get("means", latest), latest], -1)[..., -self.models :]
        scene.memory["means"] = history
        ranges = (history.amax(-1) - history.amin(-1)).movedim(1, 0)
        return scene.squares(ranges).sum(0).sqrt()
