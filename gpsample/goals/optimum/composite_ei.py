"""The default for optimising a derived number: EI over draws of the outputs that it is made of."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.rules import Rules
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective, weighted
from gpsample.outputs.composite import Composite
from gpsample.space.rules import space_rules
from gpsample_kernels import map_rows

_SOFTNESS = 0.1  # of the draws' std


@dataclass(frozen=True)
class CompositeEi(Greedy):
    """Expected improvement for composite functions (Astudillo and Frazier 2019).

    A peak or a ratio has corners and poles that its smooth outputs lack, so only those are
    modelled.
    """

    search_budget = SearchBudget(30, 1e-3)
    branches = True
    thinning = 2
    refit_growth = 1.1

    def check(self, rules: Rules) -> None:
        if space_rules(rules).named and not rules.target.is_derived:
            raise InputError(f"composite needs a derived goal, and {rules.target.name!r} is none.")

    def objective(self, believer: Believer) -> Objective:
        scene, model = believer.scene, cast(Composite, believer.marginal)
        if not scene.observed.sources:  # no run has succeeded
            return Objective(lambda points: points.std)
        # The believed losses are means, which for a convex number lie above what is known.
        best, least = believer.best, 1e-9 * scene.y_range + 1e-100

        def log_ei(x: Tensor) -> tuple[Tensor]:
            gains = (best - scene.goal.loss(model.draws(x)[:, 0])).nan_to_num(-1e100, 0, -1e100)
            width = _SOFTNESS * (gains.var(0) + least.square()).sqrt()
            # A soft gain with a heavy tail, which has a slope everywhere (Ament et al. 2023).
            soft = torch.nn.functional.softplus(z := gains / width) + 0.1 / (1 + z.square())
            return ((soft.mean(0) * width).log(),)

        def score(points: Candidates) -> Tensor:
            return map_rows(log_ei, points.x, model.rows_at_once(points.x))[0]

        objective = Objective(score, True, predicted=bool(scene.rules.modelled))
        return weighted(objective) if scene.rules.modelled else objective
