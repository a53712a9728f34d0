"""Moving between a global and a local search on a schedule (Sasena 2002, ch. 4)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.core import Count
from gpsample.engine.acquisition.improvement import log_gei
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.objective import GLOBAL, LOCAL, Objective
from gpsample.engine.search.phases import Alternating
from gpsample.engine.strategies.infill import objective_for

_COOLING = {4: 20, 6: 10, 9: 5, 11: 2, 14: 1}  # before this iteration, this g; and then 0


@dataclass(frozen=True)
class Cool(Greedy):
    """Generalised EI, with g falling from 20 to 0 over the first 15 points."""

    def objective(self, believer: Believer) -> Objective:
        """Return the generalised EI with this iteration's g."""
        g = next((g for end, g in _COOLING.items() if believer.iteration < end), 0)
        return objective_for(partial(log_gei, g=g), believer)


@dataclass(frozen=True, eq=False)
class GlobalPhase(StoredState):
    """How many points [b] are `left` in each seed's global phase; 0 during a local one."""

    left: Tensor


@dataclass(frozen=True)
class Switch(Alternating):
    """Alternate `explore` points of maximum variance with a local search until it settles."""

    explore: Count = 5

    def objective(self, believer: Believer) -> Objective:
        """Return the variance for the seeds in a global phase, and the mean for the others."""
        return LOCAL.unless(self._phase(believer).left > 0, GLOBAL)

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """Count down a global phase, or start the next one if a local phase has ended."""
        left = self._phase(believer).left
        settled = self._settled(believer, wanted, local=left == 0)
        GlobalPhase(left=(left - 1).clamp_min(0) + self.explore * settled).save(believer.scene)

    def _phase(self, believer: Believer) -> GlobalPhase:
        """The stored phase, or at first a whole global one."""
        stored = GlobalPhase.load(believer.scene)
        if stored is not None:
            return stored
        return GlobalPhase(left=torch.full_like(believer.found, self.explore, dtype=torch.long))
