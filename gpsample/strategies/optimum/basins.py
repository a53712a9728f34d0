"""The default for optimisation: a global search, and a local one that learns the valley's shape.

Where the local model is the better one near the best sample, it chooses the points for as long as
they pay. Otherwise the global model does. It descends to its own minimum while that pays, and then
takes turns between EI and the bottom of another basin, which EI would not think worth a run.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.criteria import log_ei
from gpsample.search import Ablatable, Believer, Greedy, Scene, SearchBudget, rounds_for
from gpsample.search.ascent import LOOK, Maxima
from gpsample.search.bottoms import OPTIMISTIC, are_open, near_heads, of_other_basins
from gpsample.search.greedy import choose
from gpsample.search.handling import Handling
from gpsample.search.objective import LOCAL, Objective, weighted
from gpsample.strategies.optimum.valley import Valley
from gpsample_kernels import take_rows

_EI_EVERY = 3  # points
_RESOLUTION = 0.1  # of the tolerance
_MOST_INPUTS = 30  # for a local model, as its curvature has d²/2 unknowns
_POSSIBLE = Handling("probability", 0.01, scalar=False)
_PICKS_PER_SURVEY = 10


class _Survey(NamedTuple):
    """What one climb on the global model found, which serves several points of a batch."""

    minimum: Tensor  # [b, 1, d], of the mean
    bottoms: Maxima
    peaks: Maxima  # of EI


@dataclass(frozen=True)
class Basins(Greedy, Ablatable):
    """Refine the best valley with a local quadratic model, and search the rest with Kriging.

    Args:
        tolerance: The gain that does not pay, over the best's lead on the upper quartile.
        without: One of the `optional` rules to switch off, for an ablation.
    """

    tolerance: float = 1e-4
    optional = ("local-model", "metric", "powers", "leaps", "wider-std", "model-choice", "bottoms")
    flexible = True
    refit_growth = 1.1
    bits = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.tolerance, "tolerance", least=0) == 0:
            raise InputError("tolerance must be positive, or no basin is ever finished.")

    def objective(self, believer: Believer) -> Objective:
        """The global search's objective: EI times the probability of feasibility."""
        aim = believer.best
        if believer.scene.observed.gradients is not None:
            # They soon pin a minimum down to rounding, where EI would still beat all other places.
            aim = aim - _RESOLUTION * self.tolerance * believer.lead
        objective = Objective(lambda points: log_ei(points.mean, points.std, aim), True)
        if not believer.scene.rules.modelled:
            return objective
        # Once the optimum is known the product is nil everywhere, and its peak may be anywhere.
        return weighted(objective)._replace(limit=lambda at: _POSSIBLE.excess(at).amax(-1))

    def budget_for(self, believer: Believer) -> SearchBudget:
        """A short climb, as the last digits of a point come from the local model."""
        return SearchBudget(rounds_for(believer, 1.5, 12), 1e-3, race=False)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d], each from the first search that has work to do."""
        believer, picks = Believer.of(scene, count), scene.pending[:, :0]
        valley, survey = self._valley(believer), None
        paying = trusted = torch.zeros_like(believer.found) if valley is None else valley.trusted
        for index in range(count):
            believer, local = believer.having(picks), None
            if self.is_local(believer):
                picks = torch.cat([picks, self.pick(believer)], -2)
                continue
            if valley is not None and index < 2 * picks.shape[-1]:  # enough for the next fit
                local, gain = (valley := valley.expecting(picks)).step(self)
                # The first point speaks for the batch, as the later ones are there to inform.
                paying = paying if index else paying & (gain > self.tolerance)
                if (share := paying.double().mean().item()) == 1:
                    picks = torch.cat([picks, local], -2)
                    continue
                valley = valley if share else None
            if survey is None or index % _PICKS_PER_SURVEY == 0:
                survey = self._survey(believer)
            x = self._globally(believer, survey, ~trusted if index == 0 else None)
            picks = torch.cat(
                [picks, x if local is None else local.where(paying[:, None, None], x)], -2
            )
        return picks

    def _valley(self, believer: Believer) -> Valley | None:
        """The local search, unless no seed trusts it."""
        if believer.known.shape[-1] > _MOST_INPUTS or self.without == "local-model":
            return None
        return Valley.around_best(believer.scene.unwarped(), believer.batch, self.without)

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

    def _globally(self, believer: Believer, survey: _Survey, descending: Tensor | None) -> Tensor:
        """The minimum for the seeds [b] that are `descending`; or else a bottom or a peak of EI."""
        peaks = survey.peaks
        if believer.picked:
            peaks = self.maximise(believer, self.objective(believer), peaks.x[:, None], LOOK)
        x, found = choose(believer, peaks), believer.found[:, None]
        if believer.iteration % _EI_EVERY and self.without != "bottoms":
            bottoms = survey.bottoms
            is_open = are_open(believer, believer.at(bottoms.x), self.tolerance)
            is_open &= (bottoms.breach == 0) & believer.is_new(bottoms.x) & found
            x = take_rows(bottoms.x, bottoms.best(is_open)).where(is_open.any(-1)[:, None, None], x)
        if descending is None:
            return x
        points = believer.at(survey.minimum)
        gain = log_ei(points.mean, points.std, believer.best).exp()
        pays = (gain > self.tolerance * believer.lead) & believer.is_new(points.x) & found
        pays &= believer.scene.rules.allows(points.x) & descending[:, None]
        return points.x.where(pays[..., None], x)
