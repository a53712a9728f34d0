"""Strategies that go where earlier models were wrong, or disagree with the present one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample import options
from gpsample.goals import Goal
from gpsample.strategies.ascent import Aim, Ascent
from gpsample.strategies.outlook import Forecast, Outlook
from gpsample.strategies.scene import Scene, Strategy
from gpsample_kernels.distances import nearest_distance, nearest_index, take_rows

_SAME_POINT = 1e-3
_GRID = 2500


@dataclass(frozen=True)
class Dual(Ascent):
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

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        scene = outlook.scene
        rows, squares = _last_errors(scene, self.k)
        worst, which = squares.max(-1, keepdim=True)
        centre = take_rows(scene.observed.x, rows.gather(-1, which))

        def score(forecast: Forecast) -> Tensor:
            near = (forecast.x - centre).abs().amax(-1) <= self.delta / 2
            std = scene.squares(forecast.outputs.std).sum(0).clamp_min(1e-300).sqrt()
            return std + self.alpha * worst.sqrt() * near

        return Aim(score, centres=centre)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        return _remember(scene, super().propose(scene, count), self.k)


@dataclass(frozen=True)
class Mepe(Ascent):
    """α·e² + (1 − α)·σ², with e the nearest sample's leave-one-out error (Liu et al. 2017).

    α follows how well that error foretold the real one at the last proposal.
    """

    serves = Goal

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        scene, memory = outlook.scene, outlook.scene.memory
        squares = torch.nn.functional.pad(memory["loo"], (0, outlook.waiting))

        def score(forecast: Forecast) -> Tensor:
            nearest = squares.gather(-1, nearest_index(forecast.x, outlook.known))
            return scene.squares(forecast.outputs.std).sum(0).lerp(nearest, memory["alpha"])

        return Aim(score, centres=take_rows(outlook.known, squares.argmax(-1, keepdim=True)))

    def prepare(self, scene: Scene) -> None:
        """Weigh the last sample's real error against the one that was foretold."""
        memory, real = scene.memory, _last_errors(scene, 1)[1]
        ratio = (0.5 * real / memory.get("foretold", real)).nan_to_num(0)
        memory["alpha"] = (0.99 * ratio.clamp_max(1)).where(real > 0, 0.5)
        memory["loo"] = scene.squares(scene.loo.mean).sum(0)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        x, memory = super().propose(scene, count), scene.memory
        memory["foretold"] = memory["loo"].gather(-1, nearest_index(x[:, -1:], scene.observed.x))
        return _remember(scene, x, 1)


@dataclass(frozen=True)
class ModelError(Strategy):
    """Sample where the last few models differ most (Crombecq et al. 2011, section 6).

    The difference is multiplied by the distance to the nearest sample, since it always peaks where
    the last one was added.
    """

    models: int = 3

    def __post_init__(self) -> None:
        options.whole(self.models, "models", least=2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        memory = scene.memory
        grid = scene.allowed.sample(_GRID * -(-min(scene.allowed.dim, 8) // 2), scene.lasting)
        latest = scene.model.predict_mean(grid).movedim(0, 1)[..., None]
        history = torch.cat([memory.get("means", latest), latest], -1)[..., -self.models :]
        memory["means"] = history
        spread = scene.squares((history.amax(-1) - history.amin(-1)).movedim(1, 0)).sum(0).sqrt()

        # Fresh points take the value of the nearest on the grid, which therefore never runs out.
        x = scene.candidates(max(_GRID, 20 * count))
        weight = (spread.gather(-1, nearest_index(x, grid)) + 1e-9) * scene.promising(x)
        gap, picks = nearest_distance(x, scene.taken), []
        for _ in range(count):
            picks.append(take_rows(x, (weight * gap).argmax(-1, keepdim=True)))
            gap = gap.minimum(torch.linalg.vector_norm(x - picks[-1], dim=-1))
        return torch.cat(picks, -2)


def _remember(scene: Scene, x: Tensor, count: int) -> Tensor:
    """Note what is predicted at the proposals `x`, keep the last `count`, and hand `x` back."""
    for name, new in ("asked", x), ("expected", scene.model.predict_mean(x).movedim(0, -1)):
        scene.memory[name] = torch.cat([scene.memory.get(name, new[:, :0]), new], 1)[:, -count:]
    return x


def _last_errors(scene: Scene, count: int) -> tuple[Tensor, Tensor]:
    """The rows [b, ≤ count] of the last proposals among the samples, and their squared errors.

    A proposal that failed or is still pending has no error.
    """
    x, outputs, _ = scene.observed
    asked = scene.memory.get("asked", x[:, :1])[:, -count:]
    rows = nearest_index(asked, x)
    real = take_rows(outputs.movedim(0, -1), rows)
    errors = (real - scene.memory.get("expected", real)[:, -count:]).movedim(-1, 0)
    told = (take_rows(x, rows) - asked).abs().amax(-1) <= _SAME_POINT
    return rows, scene.squares(errors).sum(0).nan_to_num(0) * told
