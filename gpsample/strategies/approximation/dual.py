"""The dual criterion: the variance, and the errors of the last predictions (Kulkarni 2006)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import options
from gpsample.question.goal import Goal
from gpsample.search.believer import Believer, Candidates
from gpsample.search.greedy import Greedy
from gpsample.search.objective import Objective
from gpsample.search.past_errors import last_errors, remember
from gpsample.search.scene import Scene
from gpsample_kernels.distances import take_rows


@dataclass(frozen=True)
class Dual(Greedy):
    """σ, plus a step around the worst of the last predictions (Kulkarni 2006, 5.3).

    Args:
        alpha: The step's height, as a share of that prediction's error.
        k: How many of the last proposals count.
        delta: The side of the step's box, as a share of each input's range.
    """

    alpha: float = 0.5
    k: int = 4
    delta: float = 0.25
    serves = Goal

    def __post_init__(self) -> None:
        super().__post_init__()
        options.real(self.alpha, "alpha", least=0)
        options.whole(self.k, "k")
        options.real(self.delta, "delta", least=0)

    def objective(self, believer: Believer) -> Objective:
        """What the next point should maximise."""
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
        """`count` new points [b, count, d] of the unit cube."""
        return remember(scene, super().propose(scene, count), self.k)
