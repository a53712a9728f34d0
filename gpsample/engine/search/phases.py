"""Strategies that alternate between exploring and a local search (Sasena 2002, 7.3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Count, NonNegative
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.memory import StoredState


@dataclass(frozen=True, eq=False)
class LocalPhase(StoredState):
    """How far each seed's local search has settled.

    Attributes:
        last: The point [b, 1, d] that maximised the objective last time.
        streak: How many points [b] in a row have stayed close together; 0 while exploring.
    """

    last: Tensor
    streak: Tensor


@dataclass(frozen=True, kw_only=True)
class Alternating(Greedy):
    """A strategy with local phases, which end once `patience` points lie within `tolerance`."""

    patience: Count = 3
    tolerance: NonNegative = 1e-3

    def _settled(self, believer: Believer, wanted: Tensor, local: Tensor) -> Tensor:
        """[b], true where the point `wanted` [b, 1, d] ends the phase of a seed that is `local`."""
        phase = LocalPhase.load(believer.scene)
        if phase is None:
            phase = LocalPhase(last=wanted, streak=torch.zeros_like(local, dtype=torch.long))
        close = (wanted - phase.last).norm(dim=-1)[:, 0] <= self.tolerance
        streak = local * (1 + close * phase.streak)
        settled = streak >= self.patience
        LocalPhase(last=wanted, streak=streak * ~settled).save(believer.scene)
        return settled
