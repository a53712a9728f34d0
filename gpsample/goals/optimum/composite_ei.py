"""The default for optimising a derived number: EI over draws of the outputs that it is made of."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.rules import Rules
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, rounds_for
from gpsample.engine.search.objective import Objective, weighted
from gpsample.outputs.composite import Composite
from gpsample.space.rules import space_rules
from gpsample_kernels import map_rows

_SOFTNESS = 0.1  # of the hinge in an improvement, as a share of the draws' std
_TAIL_WEIGHT = 0.1  # of the heavy tail that is added to that hinge
_HOPELESS = -1e100  # the gain of a draw in which the derived number is undefined


@dataclass(frozen=True)
class CompositeEi(Greedy):
    """Expected improvement for composite functions (Astudillo and Frazier 2019).

    A peak or a ratio has corners and poles that its smooth outputs lack, so only those are
    modelled.
    """

    branches = True
    thinning = 4
    refit_growth = 1.1

    def check(self, rules: Rules) -> None:
        """Refuse a goal that is not a derived number."""
        if space_rules(rules).named and not rules.target.is_derived:
            raise InputError(f"composite needs a derived goal, and {rules.target.name!r} is none.")

    def objective(self, believer: Believer) -> Objective:
        """Return the EI over draws of the outputs, times the probability of feasibility."""
        scene = believer.scene
        model = cast(Composite, believer.marginal)
        if not scene.observed.sources:  # no run has succeeded
            return Objective(lambda points: points.std)
        # The believed losses are means, which for a convex number lie above what is known.
        best = believer.best
        least_std = 1e-9 * scene.y_range + 1e-100

        def log_ei(x: Tensor) -> tuple[Tensor]:
            gains = best - scene.goal.loss(model.draws(x)[:, 0])
            gains = gains.nan_to_num(nan=_HOPELESS, posinf=0, neginf=_HOPELESS)
            return (_log_mean_improvement(gains, least_std),)

        def score(points: Candidates) -> Tensor:
            return map_rows(log_ei, points.x, model.rows_at_once(points.x))[0]

        objective = Objective(score, logarithmic=True, predicted=False)
        return weighted(objective) if scene.rules.modelled else objective

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a climb with no race, as a start that stalls at a corner may yet get round it."""
        return SearchBudget(rounds_for(believer, 2, 10) + 20, tolerance=1e-3, race=False)


def _log_mean_improvement(gains: Tensor, least_std: Tensor) -> Tensor:
    """The log [b, m] of the mean positive part of the drawn `gains` [s, b, m].

    The hinge is soft and has a heavy tail, so that it has a slope everywhere (Ament et al. 2023).
    """
    width = _SOFTNESS * (gains.var(0) + least_std.square()).sqrt()
    z = gains / width
    hinge = torch.nn.functional.softplus(z) + _TAIL_WEIGHT / (1 + z.square())
    return (hinge.mean(0) * width).log()
