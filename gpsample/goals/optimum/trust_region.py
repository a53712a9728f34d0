"""Searching a box around the best sample that grows with success."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import objective_for
from gpsample_kernels import take_rows

_SHORTEST = 2**-7  # of the box, as a share of each input's range
_LONGEST = 1.6
_SUCCESSES = 3  # steps in a row, which double the box
_FEWEST_FAILURES = 4  # points in a row, which halve it
_MOST_FAILURES = 30
_LEAST_IMPROVEMENT = 1e-3  # of the output's range, for a step to be a success


@dataclass(frozen=True, eq=False)
class BoxState(StoredState):
    """What `TrustRegion` carries from step to step. Each field is [b].

    Attributes:
        length: The size of the box, as a share of each input's range.
        streak: The successful steps in a row if positive, and the fruitless points if negative.
        best: The lowest loss at the last step.
        seen: The number of samples at the last step.
    """

    length: Tensor
    streak: Tensor
    best: Tensor
    seen: Tensor


@dataclass(frozen=True)
class TrustRegion(Greedy):
    """EI in a box around the best sample, shaped by the lengthscales: for many inputs.

    Three improving steps in a row double the box, and max(4, d) fruitless points, 30 at most, halve
    it. Once it is tiny it returns to its first size.

    This is not TuRBO, whose box it borrows (Eriksson et al. 2019): it climbs EI on the study's own
    model of all the samples, and never restarts. `Turbo` is the published method.

    Args:
        length: That size, as a share of each input's range.
    """

    length: float = 0.8
    search_budget = SearchBudget(25, tolerance=1e-2)
    follows_model = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.length, "length") <= _SHORTEST:
            raise InputError(f"length must be above {_SHORTEST:.3f}, not {self.length}.")

    def prepare(self, scene: Scene) -> None:
        """Grow or shrink the box, by the results since the last step."""
        last = self._state(scene)
        n, dim = scene.observed.x.shape[-2:]
        best = _lowest_loss(scene)
        new_samples = n - last.seen
        improved = best < last.best - _LEAST_IMPROVEMENT * scene.y_range[:, 0]
        failures = (last.streak.clamp_max(0) - new_samples).where(new_samples > 0, last.streak)
        streak = (last.streak.relu() + 1).where(improved, failures)

        grows = streak >= _SUCCESSES
        shrinks = -streak >= min(max(_FEWEST_FAILURES, dim), _MOST_FAILURES)
        length = last.length * (1 + grows - shrinks / 2)
        length = length.clamp_max(max(_LONGEST, self.length)).where(length > _SHORTEST, self.length)
        BoxState(
            length=length,
            streak=streak * ~(grows | shrinks),
            best=best,
            seen=torch.full_like(best, n),
        ).save(scene)

    def objective(self, believer: Believer) -> Objective:
        """Return EI, within the box."""
        scene = believer.scene
        n = scene.observed.x.shape[-2]
        best_sample = take_rows(believer.known, believer.ranking[:, :n].argmin(-1, keepdim=True))
        centre = scene.rules.project(best_sample.clamp(0, 1))
        # Lengthscales beyond the cube all mean "no matter", and must not squeeze the others.
        log_lengthscale = scene.lengthscale.clamp_max(1).log()
        proportions = (log_lengthscale - log_lengthscale.mean(-1, keepdim=True)).exp()
        half_width = self._state(scene).length[:, None, None] / 2 * proportions
        low = (centre - half_width).clamp_min(0)
        high = (centre + half_width).clamp_max(1)
        return objective_for(log_ei, believer)._replace(centres=centre, box=(low, high))

    def _state(self, scene: Scene) -> BoxState:
        """The stored state, or at the first step a box of the first size."""
        stored = BoxState.load(scene)
        if stored is not None:
            return stored
        best = _lowest_loss(scene)
        return BoxState(
            length=torch.full_like(best, self.length),
            streak=torch.zeros_like(best),
            best=best,
            seen=torch.full_like(best, scene.observed.x.shape[-2]),
        )


def _lowest_loss(scene: Scene) -> Tensor:
    """The loss [b] of the best feasible sample, or of the best of all while none is feasible."""
    return scene.goal.lowest_loss(scene.rules.target.of(scene.observed.counted))
