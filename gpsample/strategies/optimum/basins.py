"""The default for optimisation: a global search, and a local one that learns the valley's shape.

Where the local model is the better one near the best sample, it chooses the points for as long as
they pay. Otherwise the global model does. It descends to its own minimum while that pays, and then
takes turns between EI and the bottom of another basin, which EI would not think worth a run.
"""

from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from gpsample.core import InputError, options
from gpsample.criteria import log_ei
from gpsample.search import Ablatable, Believer, Greedy, Scene, SearchBudget, rounds_for
from gpsample.search.bottoms import bottoms, lowest_open
from gpsample.search.handling import Handling
from gpsample.search.objective import LOCAL, Objective, weighted
from gpsample.strategies.optimum.valley import Valley
from gpsample_kernels import take_rows

_EI_EVERY = 3  # points
_RESOLUTION = 0.1  # of the tolerance
_MOST_INPUTS = 30  # for a local model, as its curvature has d²/2 unknowns
_POSSIBLE = Handling("probability", 0.01, scalar=False)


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
        """A short climb, as the last digits of a point that explores do not matter."""
        return SearchBudget(rounds_for(believer, 1, 12), 1e-2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d], each from the first search that has work to do."""
        believer, picks = Believer.of(scene, count), scene.pending[:, :0]
        others = cache(partial(bottoms, self, believer))
        valley, trusted = self._valley(believer)
        x, paying = scene.taken[:, :1], trusted
        for index, turn in enumerate(range(scene.iteration, scene.iteration + count)):
            done, believer = torch.zeros_like(trusted), believer.having(picks)
            if self.is_local(believer):
                x, done = self.pick(believer), ~done
            elif valley and paying.any() and index < 2 * x.shape[-1]:  # enough for the next fit
                x, gain = (valley := valley.expecting(picks)).step(self)
                # The first point speaks for the batch, as the later ones are there to inform.
                done = paying = paying if index else paying & (gain > self.tolerance)
            if index == 0 and not (done | trusted).all():
                x, done = _unless(done, x, *self._descend(believer, ~trusted))
            if turn % _EI_EVERY and self.without != "bottoms" and not done.all():
                x, done = _unless(done, x, *lowest_open(believer, others(), self.tolerance))
            if not done.all():
                x, _ = _unless(done, x, self.pick(believer), ~done)
            picks = torch.cat([picks, x], -2)
        return picks

    def _valley(self, believer: Believer) -> tuple[Valley | None, Tensor]:
        """The local search, unless no seed trusts it; and those that do [b]."""
        if believer.known.shape[-1] > _MOST_INPUTS or self.without == "local-model":
            return None, torch.zeros_like(believer.found)
        valley = Valley.around_best(believer.scene.unwarped(), believer.batch, self.without)
        return valley if valley.trusted.any() else None, valley.trusted

    def _descend(self, believer: Believer, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction's minimum [b, 1, d], and whether it is `wanted` and worth a run [b]."""
        budget = SearchBudget(rounds_for(believer, 2, 20) + 2)
        maxima = self.maximise(believer, LOCAL, believer.candidates(4, self.candidates), budget)
        points = believer.at(x := take_rows(maxima.x, maxima.best()))
        gain = log_ei(points.mean, points.std, believer.best).exp()
        pays = (gain > self.tolerance * believer.lead) & believer.is_new(x)
        return x, wanted & (pays & believer.scene.rules.allows(x))[:, 0] & believer.found


def _unless(done: Tensor, x: Tensor, other: Tensor, useful: Tensor) -> tuple[Tensor, Tensor]:
    """`x` [b, 1, d] where `done` [b], and otherwise `other`; and which seeds are done then."""
    return x.where(done[:, None, None], other), done | useful
