"""Filling the space, with no regard to the results."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.search import Scene, Strategy
from gpsample.search.spacing import pick_apart
from gpsample_kernels import nearest_distance


@dataclass(frozen=True)
class Fill(Strategy):
    """Each point goes as far as possible from all others. This serves until there is a model."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        candidates = scene.candidates(max(1000, 20 * (scene.taken.shape[-2] + count)))
        gap = nearest_distance(candidates, scene.taken)
        return pick_apart(candidates, torch.zeros_like(gap), gap, 1.0, count)[0]
