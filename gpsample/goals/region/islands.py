"""Finding a feasible point, or each separate part of the feasible set (Sasena 2002, 7.3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Flag, InputError, NonNegative, options
from gpsample.engine.goal import Goal
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective, apart, weighted
from gpsample.engine.search.phases import Alternating
from gpsample_kernels import nearest_distance, take_rows

_TIE_BREAK = 1e-3  # the power of the distance, beside the probability of feasibility
_SHORTFALL_PENALTY = 1e4  # in log-score, for each range of the outputs


@dataclass(frozen=True)
class Feasible(Greedy):
    """Maximise the probability of feasibility (Sasena's ISC13)."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        # The probability is 1 all around a feasible point, so distance breaks the tie.
        log_distance = apart(believer).score
        return weighted(Objective(lambda points: _TIE_BREAK * log_distance(points)))


@dataclass(frozen=True)
class Islands(Alternating):
    """Find the separate parts of the feasible set (Sasena's ISC14).

    Each point maximises the probability of feasibility times the distance to the nearest feasible
    point.

    Args:
        local: Whether to search each new island for its own optimum before going on.
        separation: A feasible point this far from all earlier ones counts as a new island.
        b: If set, look only where ŷ − bσ is no worse than the best sample.
    """

    local: Flag = False
    separation: NonNegative = 0.05
    b: float | None = None
    serves = Goal

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b is not None:
            options.real(self.b, "b", least=0)

    def objective(self, believer: Believer) -> Objective:
        # A pending point may well prove feasible, so the next one keeps away from it too.
        avoided = believer.feasible.clone()
        avoided[:, believer.scene.observed.x.shape[-2] :] = True
        far_away = weighted(apart(believer, avoided | ~avoided.any(-1, keepdim=True)))
        if self.b is not None:
            far_away = _where_promising(believer, far_away, self.b)
        if not self.local:
            return far_away
        if len(believer.scene.goal.senses) != 1:
            raise InputError("islands:local=true needs the goal Minimize or Maximize.")
        centre, refining = self._island_to_refine(believer)

        def on_island(points: Candidates) -> Tensor:
            # A steep wall a short way from the island's best point keeps the search on the island.
            overshoot = ((points.x - centre).norm(dim=-1) / self.separation - 1).relu()
            return -points.mean - believer.scene.y_range * overshoot.square()

        return far_away.unless(refining, Objective(on_island))._replace(centres=centre)

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """See whether the search of the current island has ended."""
        memory = believer.scene.memory
        if "refining" in memory:
            refining = memory["refining"]
            memory["refining"] = refining & ~self._settled(believer, wanted, refining)

    def _island_to_refine(self, believer: Believer) -> tuple[Tensor, Tensor]:
        """The best point [b, 1, d] of the island being searched, and whether there is one [b].

        The memory keeps all such centres as "homes", and as "real" which of them were of an island.
        """
        memory = believer.scene.memory
        observed = believer.scene.observed
        x = observed.x
        was_refining = memory.get("refining", torch.zeros_like(believer.found))
        centres = memory.get("homes", x[:, :1])
        is_real = memory.get("real", was_refining[:, None])

        # A search goes on near its last centre, and a new one starts away from all earlier ones.
        on_last_island = (x - centres[:, -1:]).norm(dim=-1) <= 2 * self.separation
        on_new_island = nearest_distance(x, centres, is_real) > 2 * self.separation
        eligible = observed.feasible & on_last_island.where(was_refining[:, None], on_new_island)
        loss = believer.loss[:, : x.shape[-2]].where(eligible, torch.inf)
        least_loss, row = loss.min(-1, keepdim=True)
        centre = take_rows(x, row)
        refining = least_loss[:, 0].isfinite()

        memory["homes"] = torch.cat([centres, centre], 1)
        memory["real"] = torch.cat([is_real, refining[:, None]], 1)
        memory["refining"] = refining
        return centre, refining


def _where_promising(believer: Believer, objective: Objective, stds: float) -> Objective:
    """The `objective`, less a steep penalty where the best is over so many `stds` out of reach."""

    def score(points: Candidates) -> Tensor:
        shortfall = (points.mean - stds * points.std - believer.best).relu()
        y_range = believer.scene.y_range.clamp_min(1e-150)
        return objective.score(points) - _SHORTFALL_PENALTY * shortfall / y_range

    return objective._replace(score=score)
