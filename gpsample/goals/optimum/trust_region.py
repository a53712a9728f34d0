"""Searching a box around the best sample that grows with success (Eriksson et al. 2019)."""

from dataclasses import dataclass

import torch

from gpsample.core import InputError, options
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import objective_for
from gpsample_kernels import take_rows

_SHORTEST, _LONGEST, _SUCCESSES = 2**-7, 1.6, 3


@dataclass(frozen=True)
class TrustRegion(Greedy):
    """EI in a box around the best sample, shaped by the lengthscales: for many inputs.

    Three improving steps in a row double the box, and max(4, d) fruitless points, 30 at most, halve
    it. Once it is tiny it returns to its first size.

    Args:
        length: That size, as a share of each input's range.
    """

    length: float = 0.8
    search_budget = SearchBudget(25, 1e-2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.length, "length") <= _SHORTEST:
            raise InputError(f"length must be above {_SHORTEST:.3f}, not {self.length}.")

    def prepare(self, scene: Scene) -> None:
        """Grow or shrink the box."""
        memory, (n, dim) = scene.memory, scene.observed.x.shape[-2:]
        best = scene.goal.lowest_loss(scene.rules.target.of(scene.observed.counted))
        fresh = n - memory.get("seen", torch.full_like(best, n))
        improved = best < memory.get("best", best) - 1e-3 * scene.y_range[:, 0]
        # Positive counts the successes in a row, and negative the fruitless points.
        streak = memory.get("streak", torch.zeros_like(best))
        failures = (streak.clamp_max(0) - fresh).where(fresh > 0, streak)
        streak = (streak.relu() + 1).where(improved, failures)
        grow, shrink = streak >= _SUCCESSES, -streak >= min(max(4, dim), 30)
        length = memory.get("length", torch.full_like(best, self.length)) * (1 + grow - shrink / 2)
        length = length.clamp_max(max(_LONGEST, self.length)).where(length > _SHORTEST, self.length)
        memory.update(length=length, streak=streak * ~(grow | shrink))
        memory.update(best=best, seen=torch.full_like(best, n))

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        n = scene.observed.x.shape[-2]
        centre = take_rows(believer.known, believer.ranking[:, :n].argmin(-1, keepdim=True))
        centre = scene.rules.project(centre.clamp(0, 1))
        # Lengthscales beyond the cube all mean "no matter", and must not squeeze the others.
        shape = scene.lengthscale.clamp_max(1).log()
        half = scene.memory["length"][:, None, None] / 2 * (shape - shape.mean(-1, True)).exp()
        box = (centre - half).clamp_min(0), (centre + half).clamp_max(1)
        return objective_for(log_ei, believer)._replace(centres=centre, box=box)
