"""The default strategy for an optimum: several searches, and a rule for which proposes a point.

The searches are in searches.py, and what decides between them in landscape.py.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.handling import Handling
from gpsample.engine.search.objective import Objective, weighted
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.optimum.landscape import Landscape, is_noisy
from gpsample.goals.optimum.quadratic_trust_region import QuadraticTrustRegion
from gpsample.goals.optimum.searches import (
    GlobalSearch,
    LocalSearch,
    Offer,
    first_accepted,
    offer_centre,
    offer_exploration,
    offer_mean_minimum,
    offer_other_minimum,
)

_EXPLORE_EVERY = 3  # points
_LEAST_GAIN = 0.1  # that EI counts where gradients are known, as a share of the tolerance
_POSSIBLY_FEASIBLE = Handling(kind="probability", threshold=0.01, scalar=False)
_LOWER_CONFIDENCE_BOUND = Objective(lambda points: 2 * points.std - points.mean)


@dataclass(frozen=True)
class Basins(Greedy, Ablatable):
    """Refine the best basin with a local quadratic model, and search the rest with Kriging.

    Each point comes from the first of these searches that has work to do:

    1. A quadratic trust region, if it predicts well near the best sample and its steps still pay.
    2. The minimum of the Kriging mean, if no quadratic is trusted and that minimum still pays.
    3. For two points in three, the minimum of another basin whose depth is still uncertain.
    4. An exploration GP on the samples' ranks, if the function is not convex.
    5. Expected improvement.

    Args:
        tolerance: The least expected gain that pays for a run. It is a share of the distance from
            the best loss to the upper quartile of the losses.
        without: One of the `optional` rules to switch off, for an ablation.
    """

    tolerance: float = 1e-4
    optional = (
        *QuadraticTrustRegion.OPTIONAL,
        "local-model",
        "bottoms",  # the minima of other basins
        "doubt",  # the exploration GP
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

    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return `count` new points [b, count, d], each from the first search with work to do."""
        believer = Believer.of(scene, count)
        landscape = Landscape.of(believer, self.without)
        local_search = LocalSearch(
            self, believer, landscape, tolerance=self.tolerance, without=self.without
        )
        global_search = GlobalSearch(self)

        picks = scene.pending[:, :0]
        for _ in range(count):
            believer = believer.having(picks)
            if self.is_local(believer):
                x = self.pick(believer)
            else:
                x = self._next_point(believer, landscape, local_search, global_search)
            if believer.iteration == 0 and self._tries_centre(believer):
                x = offer_centre(self, believer, landscape, fallback=x).instead_of(x)
            picks = torch.cat([picks, x], -2)
        return picks

    def objective(self, believer: Believer) -> Objective:
        """Return EI times the probability of feasibility.

        A noisy function with no constraint on its outputs gets a lower confidence bound instead.
        """
        target = believer.best
        if believer.scene.observed.gradients is not None:
            # They soon pin a minimum down to rounding, where EI would still beat all other places.
            target = target - _LEAST_GAIN * self.tolerance * believer.loss_scale
        ei = Objective(lambda points: log_ei(points.mean, points.std, target), logarithmic=True)
        if believer.scene.rules.modelled:
            # Once the optimum is known the product is nil everywhere, so its peak may be anywhere.
            return weighted(ei)._replace(limit=_surely_infeasible)
        noisy = is_noisy(believer.observed, self.without)
        return ei.unless(noisy[:, 0], _LOWER_CONFIDENCE_BOUND)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a short ascent, as the last digits of a point come from the local model."""
        return scaled_budget(believer, per_input=1.5, most=12)._replace(tolerance=1e-3, race=False)

    def _next_point(
        self,
        believer: Believer,
        landscape: Landscape,
        local_search: LocalSearch,
        global_search: GlobalSearch,
    ) -> Tensor:
        """The rule of the class docstring, which gives each seed its next point [b, 1, d]."""
        local_step = local_search.offer(believer)
        if local_step is not None and local_step.unanimous:
            return local_step.x

        survey = global_search.survey(believer)
        explores = believer.iteration % _EXPLORE_EVERY == 0
        offers: list[Offer | None] = [local_step]
        unrefined = ~local_search.trusted
        if believer.picked == 0 and unrefined.any():
            offers.append(
                offer_mean_minimum(believer, landscape, survey, self.tolerance, among=unrefined)
            )
        if not explores and self.without != "bottoms":
            offers.append(offer_other_minimum(believer, landscape, survey, self.tolerance))
        offers.append(offer_exploration(self, believer, landscape, despite_noise=explores))
        return first_accepted(offers, otherwise=global_search.best_point(believer, survey))

    def _tries_centre(self, believer: Believer) -> bool:
        """Whether the strategy's very first point may be the centre of the cube."""
        if self.without == "centre" or self.is_local(believer):
            return False
        return believer.known.shape[-1] > 2


def _surely_infeasible(points: Candidates) -> Tensor:
    """[b, m], positive where some constraint is almost sure to be broken."""
    return _POSSIBLY_FEASIBLE.excess(points).amax(-1)
