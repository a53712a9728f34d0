"""Switching between a global and a local search (Sasena 2002, ch. 4)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Count
from gpsample.search import Believer
from gpsample.search.objective import GLOBAL, LOCAL, Objective
from gpsample.search.phases import Alternating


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
