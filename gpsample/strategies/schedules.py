"""Strategies that change their criterion as the run goes on (Sasena 2002, ch. 4 and 7.3)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample import options
from gpsample.criteria import log_gei
from gpsample.errors import InputError
from gpsample.goals import Goal, OptimumGoal
from gpsample.strategies.ascent import GLOBAL, LOCAL, Aim, Ascent, apart, weighted
from gpsample.strategies.infill import aim_for
from gpsample.strategies.outlook import Forecast, Outlook
from gpsample_kernels.distances import nearest_distance, take_rows

_COOLING = ((4, 20), (6, 10), (9, 5), (11, 2), (14, 1))  # up to this iteration, this g; then 0


@dataclass(frozen=True)
class Cool(Ascent):
    """Generalised EI, with g falling from 20 to 0 over the first 15 points."""

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        g = next((g for last, g in _COOLING if outlook.iteration < last), 0)
        return aim_for(partial(log_gei, g=g), outlook)


@dataclass(frozen=True, kw_only=True)
class _Alternating(Ascent):
    """Has local phases, which end once `patience` points in a row lie within `tolerance`."""

    patience: int = 3
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.patience, "patience")
        options.real(self.tolerance, "tolerance", least=0)

    def _settled(self, outlook: Outlook, wanted: Tensor, local: Tensor) -> Tensor:
        """[b], true where the point `wanted` ends the local phase of a seed that is `local`."""
        memory = outlook.scene.memory
        close = (wanted - memory.get("last", wanted)).norm(dim=-1)[:, 0] <= self.tolerance
        streak = local * (1 + close * memory.get("streak", 0))
        settled = streak >= self.patience
        memory.update(last=wanted, streak=streak * ~settled)
        return settled


@dataclass(frozen=True)
class Switch(_Alternating):
    """Alternate `explore` points of maximum variance with a local search until it settles."""

    explore: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.explore, "explore")

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        return LOCAL.unless(self._left(outlook) > 0, GLOBAL)

    def learn(self, outlook: Outlook, wanted: Tensor) -> None:
        """Count down a global phase, or see whether a local one has ended."""
        left = self._left(outlook)
        settled = self._settled(outlook, wanted, left == 0)
        outlook.scene.memory["left"] = (left - 1).clamp_min(0) + self.explore * settled

    def _left(self, outlook: Outlook) -> Tensor:
        start = torch.full_like(outlook.found, self.explore, dtype=torch.long)
        return outlook.scene.memory.get("left", start)


@dataclass(frozen=True)
class Islands(_Alternating):
    """Find the separate parts of the feasible set (Sasena's ISC14).

    Each point maximises the probability of feasibility times the distance to the nearest feasible
    point.

    Args:
        local: Whether to search each new island for its own optimum before going on.
        separation: A feasible point this far from all earlier ones counts as a new island.
        b: If set, look only where ŷ − bσ is no worse than the best sample.
    """

    local: bool = False
    separation: float = 0.05
    b: float | None = None
    serves = Goal

    def __post_init__(self) -> None:
        super().__post_init__()
        options.flag(self.local, "local")
        options.real(self.separation, "separation", least=0)
        if self.b is not None:
            options.real(self.b, "b", least=0)

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        # A pending point may well prove feasible, so the next one keeps away from it too.
        avoided = outlook.feasible.clone()
        avoided[:, outlook.scene.observed.x.shape[-2] :] = True
        far = weighted(outlook, apart(outlook, avoided | ~avoided.any(-1, keepdim=True)))
        if self.b is not None:
            far = self._promising(outlook, far, self.b)
        if not self.local:
            return far
        if not isinstance(outlook.scene.goal, OptimumGoal):
            raise InputError("islands:local=true needs the goal Minimize or Maximize.")
        home, refining = self._home(outlook)

        def nearby(forecast: Forecast) -> Tensor:
            # A steep wall a short way from the island's best point keeps the search on the island.
            stray = ((forecast.x - home).norm(dim=-1) / self.separation - 1).relu()
            return -forecast.mean - outlook.scene.spread * stray.square()

        return far.unless(refining, Aim(nearby))._replace(centres=home)

    def learn(self, outlook: Outlook, wanted: Tensor) -> None:
        """See whether the search of the current island has ended."""
        if "refining" in (memory := outlook.scene.memory):
            refining = memory["refining"]
            memory["refining"] = refining & ~self._settled(outlook, wanted, refining)

    def _home(self, outlook: Outlook) -> tuple[Tensor, Tensor]:
        """The best point [b, 1, d] of the island being searched, and whether there is one [b]."""
        memory, (x, _, feasible) = outlook.scene.memory, outlook.scene.observed
        loss = outlook.loss[:, : x.shape[-2]].where(feasible, torch.inf)
        refining = memory.get("refining", torch.zeros_like(outlook.found))
        homes, real = memory.get("homes", x[:, :1]), memory.get("real", refining[:, None])
        # A search goes on near its last home, and a new one starts away from all earlier homes.
        here = (x - homes[:, -1:]).norm(dim=-1) <= 2 * self.separation
        fresh = nearest_distance(x, homes, real) > 2 * self.separation
        least, row = loss.where(here.where(refining[:, None], fresh), torch.inf).min(-1, True)
        home, refining = take_rows(x, row), least[:, 0].isfinite()
        homes, real = torch.cat([homes, home], 1), torch.cat([real, refining[:, None]], 1)
        memory.update(homes=homes, real=real, refining=refining)
        return home, refining

    def _promising(self, outlook: Outlook, aim: Aim, b: float) -> Aim:
        def score(forecast: Forecast) -> Tensor:
            shortfall = (forecast.mean - b * forecast.std - outlook.best).relu()
            return aim.score(forecast) - 1e4 * shortfall / outlook.scene.spread.clamp_min(1e-150)

        return aim._replace(score=score)
