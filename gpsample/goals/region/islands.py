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


@dataclass(frozen=True)
class Feasible(Greedy):
    """Maximise the probability of feasibility (Sasena's ISC13)."""

    serves = Goal

    def objective(self, believer: Believer) -> Objective:
        # The probability is 1 all around a feasible point, so distance breaks the tie.
        distance = apart(believer).score
        return weighted(Objective(lambda points: 1e-3 * distance(points)))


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
        far = weighted(apart(believer, avoided | ~avoided.any(-1, keepdim=True)))
        if self.b is not None:
            far = self._promising(believer, far, self.b)
        if not self.local:
            return far
        if len(believer.scene.goal.senses) != 1:
            raise InputError("islands:local=true needs the goal Minimize or Maximize.")
        home, refining = self._home(believer)

        def nearby(points: Candidates) -> Tensor:
            # A steep wall a short way from the island's best point keeps the search on the island.
            stray = ((points.x - home).norm(dim=-1) / self.separation - 1).relu()
            return -points.mean - believer.scene.y_range * stray.square()

        return far.unless(refining, Objective(nearby))._replace(centres=home)

    def learn(self, believer: Believer, wanted: Tensor) -> None:
        """See whether the search of the current island has ended."""
        if "refining" in (memory := believer.scene.memory):
            refining = memory["refining"]
            memory["refining"] = refining & ~self._settled(believer, wanted, refining)

    def _home(self, believer: Believer) -> tuple[Tensor, Tensor]:
        """The best point [b, 1, d] of the island being searched, and whether there is one [b]."""
        memory = believer.scene.memory
        x = believer.scene.observed.x
        feasible = believer.scene.observed.feasible
        loss = believer.loss[:, : x.shape[-2]].where(feasible, torch.inf)
        refining = memory.get("refining", torch.zeros_like(believer.found))
        homes, real = memory.get("homes", x[:, :1]), memory.get("real", refining[:, None])
        # A search goes on near its last home, and a new one starts away from all earlier homes.
        here = (x - homes[:, -1:]).norm(dim=-1) <= 2 * self.separation
        fresh = nearest_distance(x, homes, real) > 2 * self.separation
        least, row = loss.where(here.where(refining[:, None], fresh), torch.inf).min(-1, True)
        home, refining = take_rows(x, row), least[:, 0].isfinite()
        homes, real = torch.cat([homes, home], 1), torch.cat([real, refining[:, None]], 1)
        memory.update(homes=homes, real=real, refining=refining)
        return home, refining

    def _promising(self, believer: Believer, objective: Objective, b: float) -> Objective:
        def score(points: Candidates) -> Tensor:
            shortfall = (points.mean - b * points.std - believer.best).relu()
            y_range = believer.scene.y_range.clamp_min(1e-150)
            return objective.score(points) - 1e4 * shortfall / y_range

        return objective._replace(score=score)
