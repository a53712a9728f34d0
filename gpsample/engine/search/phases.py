"""Strategies that alternate between exploring and a local search (Sasena 2002, 7.3)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import Count, NonNegative
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy


@dataclass(frozen=True, kw_only=True)
class Alternating(Greedy):
    """Has local phases, which end once `patience` points in a row lie within `tolerance`."""

    patience: Count = 3
    tolerance: NonNegative = 1e-3

    def _settled(self, believer: Believer, wanted: Tensor, local: Tensor) -> Tensor:
        """[b], true where the point `wanted` ends the local phase of a seed that is `local`."""
        memory = believer.scene.memory
        close = (wanted - memory.get("last", wanted)).norm(dim=-1)[:, 0] <= self.tolerance
        streak = local * (1 + close * memory.get("streak", 0))
        settled = streak >= self.patience
        memory.update(last=wanted, streak=streak * ~settled)
        return settled
