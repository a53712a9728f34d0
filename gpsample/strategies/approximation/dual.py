"""The dual criterion: the variance, and the errors of the last predictions (Kulkarni 2006)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import Count, NonNegative
from gpsample.question import Goal
from gpsample.search import Believer, Candidates, Greedy, Objective, Scene
from gpsample.search.past_errors import last_errors, remember
from gpsample_kernels import take_rows


@dataclass(frozen=True)
class Dual(Greedy):
    """σ, plus a step around the worst of the last predictions (Kulkarni 2006, 5.3).

    Args:
        alpha: The step's height, as a share of that prediction's error.
        k: How many of the last proposals count.
        delta: The side of the step's box, as a share of each input's range.
    """

    alpha: NonNegative = 0.5
    k: Count = 4
    delta: NonNegative = 0.25
    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        rows, squares = last_errors(scene, self.k)
        worst, which = squares.max(-1, keepdim=True)
        centre = take_rows(scene.observed.x, rows.gather(-1, which))

        def score(points: Candidates) -> Tensor:
            near = (points.x - centre).abs().amax(-1) <= self.delta / 2
            std = scene.squares(points.outputs.std).sum(0).clamp_min(1e-300).sqrt()
            return std + self.alpha * worst.sqrt() * near

        return Objective(score, centres=centre)

    def propose(self, scene: Scene, count: int) -> Tensor:
        return remember(scene, super().propose(scene, count), self.k)
