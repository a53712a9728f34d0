"""Moving between a global and a local search on a schedule (Sasena 2002, ch. 4)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.core import Count
from gpsample.engine.acquisition.improvement import log_gei
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import GLOBAL, LOCAL, Objective
from gpsample.engine.search.phases import Alternating
from gpsample.engine.strategies.infill import objective_for

_COOLING = ((4, 20), (6, 10), (9, 5), (11, 2), (14, 1))  # up to this iteration, this g; then 0


@dataclass(frozen=True)
class Cool(Greedy):
    """Generalised EI, with g falling from 20 to 0 over the first 15 points."""

    def objective(self, believer: Believer) -> Objective:
        g = next((g for last, g in _COOLING if believer.iteration < last), 0)
        return objective_for(partial(log_gei, g=g), believer)


@dataclass(frozen=True)
class Switch(Alternating):
    """Alternate `explore` points of maximum variance with a local search until it settles."""

    explore: Count = 5

    def objective(self, believer: Believer) -> Objective:
        return LOCAL.unless(self._left(believer) > 0, GLOBAL)

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """Count down a global phase, or see whether a local one has ended."""
        left = self._left(believer)
        settled = self._settled(believer, wanted, left == 0)
        believer.scene.memory["left"] = (left - 1).clamp_min(0) + self.explore * settled

    def _left(self, believer: Believer) -> Tensor:
        start = torch.full_like(believer.found, self.explore, dtype=torch.long)
        return believer.scene.memory.get("left", start)
