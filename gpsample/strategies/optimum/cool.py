"""Generalised EI on a cooling schedule (Sasena 2002, ch. 4)."""

from dataclasses import dataclass
from functools import partial

from gpsample.criteria import log_gei
from gpsample.search import Believer, Greedy, Objective
from gpsample.strategies.optimum.infill import objective_for

_COOLING = ((4, 20), (6, 10), (9, 5), (11, 2), (14, 1))  # up to this iteration, this g; then 0


@dataclass(frozen=True)
class Cool(Greedy):
    """Generalised EI, with g falling from 20 to 0 over the first 15 points."""

    def objective(self, believer: Believer) -> Objective:
        g = next((g for last, g in _COOLING if believer.iteration < last), 0)
        return objective_for(partial(log_gei, g=g), believer)
