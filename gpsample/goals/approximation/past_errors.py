"""Strategies that go by how wrong the model was at their last proposals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Count, NonNegative
from gpsample.engine.goal import Goal
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import nearest_index, take_rows

_SAME_POINT = 1e-3  # in each input of the cube, between a proposal and its sample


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
        rows, squared_errors = _last_errors(scene, self.k)
        worst, index = squared_errors.max(-1, keepdim=True)
        centre = take_rows(scene.observed.x, rows.gather(-1, index))

        def score(points: Candidates) -> Tensor:
            in_box = (points.x - centre).abs().amax(-1) <= self.delta / 2
            std = scene.squares(points.outputs.std).sum(0).clamp_min(1e-300).sqrt()
            return std + self.alpha * worst.sqrt() * in_box

        return Objective(score, centres=centre)

    def propose(self, scene: Scene, count: int) -> Tensor:
        x = super().propose(scene, count)
        _remember(scene, x, self.k)
        return x


@dataclass(frozen=True)
class Mepe(Greedy):
    """α·e² + (1 − α)·σ², with e the nearest sample's leave-one-out error (Liu et al. 2017).

    α follows how well that error foretold the real one at the last proposal.
    """

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        squared_errors = torch.nn.functional.pad(scene.memory["loo"], (0, believer.waiting))

        def score(points: Candidates) -> Tensor:
            variance = scene.squares(points.outputs.std).sum(0)
            of_nearest = squared_errors.gather(-1, nearest_index(points.x, believer.known))
            return variance.lerp(of_nearest, scene.memory["alpha"])

        worst = take_rows(believer.known, squared_errors.argmax(-1, keepdim=True))
        return Objective(score, centres=worst)

    def prepare(self, scene: Scene) -> None:
        """Weigh the last sample's real error against the one that was foretold."""
        memory = scene.memory
        _, real = _last_errors(scene, 1)
        ratio = (0.5 * real / memory.get("foretold", real)).nan_to_num(0)
        memory["alpha"] = (0.99 * ratio.clamp_max(1)).where(real > 0, 0.5)
        memory["loo"] = scene.squares(scene.loo.mean).sum(0)

    def propose(self, scene: Scene, count: int) -> Tensor:
        x = super().propose(scene, count)
        nearest = nearest_index(x[:, -1:], scene.observed.x)
        scene.memory["foretold"] = scene.memory["loo"].gather(-1, nearest)
        _remember(scene, x, 1)
        return x


def _remember(scene: Scene, x: Tensor, count: int) -> None:
    """Note the proposals `x` [b, q, d] and what is predicted there, and keep the last `count`."""

    def append(name: str, new: Tensor) -> None:
        earlier = scene.memory.get(name, new[:, :0])
        scene.memory[name] = torch.cat([earlier, new], 1)[:, -count:]

    append("asked", x)
    append("expected", scene.model.predict_median(x).movedim(0, -1))


def _last_errors(scene: Scene, count: int) -> tuple[Tensor, Tensor]:
    """The rows [b, ≤ count] of the last proposals among the samples, and their squared errors.

    A proposal that failed or is still pending has no error.
    """
    x = scene.observed.x
    asked = scene.memory.get("asked", x[:, :1])[:, -count:]
    rows = nearest_index(asked, x)
    results = take_rows(scene.observed.outputs.movedim(0, -1), rows)
    expected = scene.memory.get("expected", results)[:, -count:]
    errors = (results - expected).movedim(-1, 0)
    has_finished = (take_rows(x, rows) - asked).abs().amax(-1) <= _SAME_POINT
    return rows, scene.squares(errors).sum(0).nan_to_num(0) * has_finished
