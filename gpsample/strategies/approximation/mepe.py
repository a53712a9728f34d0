"""Maximum expected prediction error (Liu et al. 2017)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.question import Goal
from gpsample.search import Believer, Candidates, Greedy, Objective, Scene
from gpsample.search.past_errors import last_errors, remember
from gpsample_kernels import nearest_index, take_rows


@dataclass(frozen=True)
class Mepe(Greedy):
    """α·e² + (1 − α)·σ², with e the nearest sample's leave-one-out error (Liu et al. 2017).

    α follows how well that error foretold the real one at the last proposal.
    """

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        scene, memory = believer.scene, believer.scene.memory
        squares = torch.nn.functional.pad(memory["loo"], (0, believer.waiting))

        def score(points: Candidates) -> Tensor:
            nearest = squares.gather(-1, nearest_index(points.x, believer.known))
            return scene.squares(points.outputs.std).sum(0).lerp(nearest, memory["alpha"])

        return Objective(score, centres=take_rows(believer.known, squares.argmax(-1, keepdim=True)))

    def prepare(self, scene: Scene) -> None:
        """Weigh the last sample's real error against the one that was foretold."""
        memory, real = scene.memory, last_errors(scene, 1)[1]
        ratio = (0.5 * real / memory.get("foretold", real)).nan_to_num(0)
        memory["alpha"] = (0.99 * ratio.clamp_max(1)).where(real > 0, 0.5)
        memory["loo"] = scene.squares(scene.loo.mean).sum(0)

    def propose(self, scene: Scene, count: int) -> Tensor:
        x, memory = super().propose(scene, count), scene.memory
        memory["foretold"] = memory["loo"].gather(-1, nearest_index(x[:, -1:], scene.observed.x))
        return remember(scene, x, 1)
