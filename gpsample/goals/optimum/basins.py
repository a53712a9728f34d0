"""The default for optimisation: a global search, and a local one that learns the valley's shape.

Where the local model is the better one near the best sample, it chooses the points for as long as
they pay. Otherwise the global model does. It descends to its own minimum while that pays, and then
takes turns between exploring and the bottom of another basin, which EI would not think worth a run.
EI explores a function that may be convex, and a more doubtful model any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.optimize.ascent import LOOK, Maxima, SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.exploration_gp import ExplorationGP
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.local_minima import OPTIMISTIC, are_open, near_heads, of_other_basins
from gpsample.engine.search.objective import LOCAL, Objective, weighted
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.optimum.quadratic_trust_region import QuadraticTrustRegion
from gpsample_kernels import take_rows

_EXPLORE_EVERY = 3  # points
_POLISH_EVERY = 4  # steps, where the function is rugged
_RESOLUTION = 0.1  # of the tolerance
_NOISY = 0.01  # the noise's std, over the best's lead on the upper quartile
_MOST_INPUTS = 30  # for a local model, as its curvature has d²/2 unknowns
_UNSURE, _IGNORANT = 0.01, 0.25  # shares of the variation that the model does not explain
_POSSIBLE = Handling("probability", 0.01, scalar=False)
_BOUND = Objective(lambda points: 2 * points.std - points.mean)
_PICKS_PER_SURVEY = 10


class _Survey(NamedTuple):
    """What one climb on the global model found, which serves several points of a batch."""

    minimum: Tensor  # [b, 1, d], of the mean
    bottoms: Maxima
    peaks: Maxima  # of EI


class _Terrain(NamedTuple):
    """What kind of function each seed has."""

    doubt: ExplorationGP
    rugged: Tensor  # [b, 1], true where it is not convex, and the model is unsure of it
    noisy: Tensor  # [b, 1]

    def polishes(self, believer: Believer, x: Tensor) -> Tensor:
        """[b, m], true where `x` would only add digits to one of what may be many minima."""
        return self.rugged & self.doubt.is_near(believer, x)


@dataclass(frozen=True)
class Basins(Greedy, Ablatable):
    """Refine the best valley with a local quadratic model, and search the rest with Kriging.

    Args:
        tolerance: The gain that does not pay, over the best's lead on the upper quartile.
        without: One of the `optional` rules to switch off, for an ablation.
    """

    tolerance: float = 1e-4
    optional = (
        *QuadraticTrustRegion.OPTIONAL,
        "local-model",
        "bottoms",
        "doubt",
        "noise",
        "centre",
    )
    flexible = True
    refit_growth = 1.1
    bits = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.tolerance, "tolerance", least=0) == 0:
            raise InputError("tolerance must be positive, or no basin is ever finished.")

    def objective(self, believer: Believer) -> Objective:
        """EI times the probability of feasibility; under noise alone, a lower confidence bound."""
        aim = believer.best
        if believer.scene.observed.gradients is not None:
            # They soon pin a minimum down to rounding, where EI would still beat all other places.
            aim = aim - _RESOLUTION * self.tolerance * believer.loss_scale
        objective = Objective(lambda points: log_ei(points.mean, points.std, aim), True)
        if not believer.scene.rules.modelled:
            return objective.unless(self._is_noisy(believer.observed)[:, 0], _BOUND)
        # Once the optimum is known the product is nil everywhere, and its peak may be anywhere.
        return weighted(objective)._replace(limit=lambda at: _POSSIBLE.excess(at).amax(-1))

    def budget_for(self, believer: Believer) -> SearchBudget:
        """A short climb, as the last digits of a point come from the local model."""
        return SearchBudget(rounds_for(believer, 1.5, 12), 1e-3, race=False)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d], each from the first search that has work to do."""
        believer, picks = Believer.of(scene, count), scene.pending[:, :0]
        doubt, noisy = ExplorationGP.of(believer), self._is_noisy(believer.observed)
        if (rugged := doubt.levels_off & (self.without != "doubt")).any():
            rugged = rugged & (doubt.unexplained > _UNSURE)
        terrain = _Terrain(doubt, rugged, noisy)
        valley, survey = self._valley(believer, noisy), None
        paying = trusted = torch.zeros_like(noisy) if valley is None else valley.trusted
        for index in range(count):
            believer, local = believer.having(picks), None
            if self.is_local(believer):
                picks = torch.cat([picks, self.pick(believer)], -2)
                continue
            if valley is not None and index < 2 * picks.shape[-1]:  # enough for the next fit
                local, gain = (valley := valley.expecting(picks)).step(self)
                if index == 0:  # it speaks for the batch, as the later points are there to inform
                    paying = paying & (gain > self.tolerance) & _is_due(believer, terrain, local)
                if (share := paying.double().mean().item()) == 1:
                    picks = torch.cat([picks, self._or_centre(believer, doubt, local)], -2)
                    continue
                valley = valley if share else None
            if survey is None or index % _PICKS_PER_SURVEY == 0:
                survey = self._survey(believer)
            x = self._globally(believer, terrain, survey, ~trusted if index == 0 else None)
            x = x if local is None else local.where(paying[..., None], x)
            picks = torch.cat([picks, self._or_centre(believer, doubt, x)], -2)
        return picks

    def _is_noisy(self, believer: Believer) -> Tensor:
        return (believer.noise_std > _NOISY * believer.loss_scale) & (self.without != "noise")

    def _or_centre(self, believer: Believer, doubt: ExplorationGP, x: Tensor) -> Tensor:
        """`x` [b, 1, d], or as the first point the centre, if the model explains little so far.

        Among many inputs, the optimum is √2 times as far from a random point as from there.
        """
        allowed = believer.scene.allowed
        if believer.iteration or x.shape[-1] <= 2 or self.without == "centre":
            return x
        central = Objective(lambda points: -(points.x - 0.5).square().sum(-1))
        start = allowed.or_else(torch.full_like(x, 0.5), x)[:, None]
        centre = choose(believer, self.maximise(believer, central, start, LOOK))
        wanted = (doubt.unexplained > _IGNORANT) & ~doubt.is_near(believer, centre)
        wanted &= believer.scene.rules.allows(centre) & (believer.scene.failure_excess(centre) <= 0)
        return centre.where(wanted[..., None], x)

    def _valley(self, believer: Believer, noisy: Tensor) -> QuadraticTrustRegion | None:
        """The local search, unless no seed trusts it."""
        if believer.known.shape[-1] > _MOST_INPUTS or self.without == "local-model":
            return None
        scene, samples = believer.scene, believer.observed
        noise = scene.unwarped_loss(samples.best + samples.noise_std) - scene.unwarped_loss(
            samples.best
        )
        noise = noise.where(noisy, torch.inf)
        return QuadraticTrustRegion.around_best(
            scene.unwarped(), believer.batch, noise, self.without
        )

    def _survey(self, believer: Believer) -> _Survey:
        """The mean's minimum, the bottoms of other basins and the peaks of EI, in one climb."""
        starts, size = self.starts * min(believer.batch, 2), max(self.candidates // 2, 1)
        anywhere = believer.candidates(starts, size)
        heads = near_heads(believer, believer.ranking, starts, size)
        searches = (LOCAL, anywhere), (OPTIMISTIC, heads), (self.objective(believer), anywhere)
        lowest, bottoms, peaks = self.maximise_together(
            believer, searches, self.budget_for(believer)
        )
        bottoms = of_other_basins(believer, Maxima(*(f[:, : self.starts] for f in bottoms)))
        return _Survey(take_rows(lowest.x, lowest.best()), bottoms, peaks)

    def _globally(
        self, believer: Believer, terrain: _Terrain, survey: _Survey, descending: Tensor | None
    ) -> Tensor:
        """The minimum for the seeds [b, 1] that are `descending`; else a bottom, or exploring."""
        (doubt, rugged, noisy), peaks = terrain, survey.peaks
        if believer.picked:
            peaks = self.maximise(believer, self.objective(believer), peaks.x[:, None], LOOK)
        x, found = choose(believer, peaks), believer.found[:, None]
        explores = believer.iteration % _EXPLORE_EVERY == 0
        if (doubting := rugged & found & (~noisy | explores)).any():
            x = doubt.pick(self, believer, doubt.ranks(believer.loss)).where(doubting[..., None], x)
        if not explores and self.without != "bottoms":
            bottoms = survey.bottoms
            is_open = are_open(believer, believer.at(bottoms.x), self.tolerance, rugged)
            is_open &= (bottoms.violation == 0) & believer.is_new(bottoms.x) & found & ~noisy
            is_open &= ~terrain.polishes(believer, bottoms.x)
            x = take_rows(bottoms.x, bottoms.best(is_open)).where(is_open.any(-1)[:, None, None], x)
        if descending is None:
            return x
        points = believer.at(survey.minimum)
        gain = log_ei(points.mean, points.std, believer.best).exp()
        pays = (gain > self.tolerance * believer.loss_scale) & believer.is_new(points.x) & found
        pays &= believer.scene.rules.allows(points.x) & descending
        return points.x.where((pays & _is_due(believer, terrain, points.x))[..., None], x)


def _is_due(believer: Believer, terrain: _Terrain, x: Tensor) -> Tensor | bool:
    """[b, 1], false where the descent to `x` only polishes, and must wait for its turn."""
    turn = believer.iteration // believer.batch % _POLISH_EVERY == 0
    return turn or ~terrain.polishes(believer, x)
