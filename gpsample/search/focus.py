"""What the goal says of each output: where detail matters, and which values are mere penalties."""

from dataclasses import replace
from typing import Any

import torch

from gpsample.models.kriging.settings import Kriging
from gpsample.models.kriging.warps import Focus
from gpsample.models.surrogate import Surrogate
from gpsample.question import sentinels
from gpsample.question.goals import Goal, OptimumGoal, Pareto
from gpsample.question.rules import Rules
from gpsample.search.observed import Observed
from gpsample.search.output_limits import OutputLimits


def focus_of(goal: Goal, rules: Rules, observed: Observed) -> Focus:
    """The limits [k, b, 1] of a region or a constraint, or the best end of an objective."""
    y = observed.counted
    low, high = OutputLimits.of(goal, rules, y, lambda: torch.zeros_like(y[..., 0]))
    if isinstance(goal, OptimumGoal):
        low[0] = high[0] = -goal.sign * torch.inf if rules.objective is None else torch.nan
    return Focus(low, high)


def without_penalties(goal: Goal, rules: Rules, observed: Observed) -> Observed:
    """`observed`, with each run that gave a penalty value as one that failed."""
    low, high = focus_of(goal, rules, observed)
    if isinstance(goal, Pareto):  # its objectives matter over their whole range, but have a bad end
        rows = [0, *range(1 - len(goal.outputs), 0)]
        low[rows] = high[rows] = goal.losses(torch.full_like(low[rows], -torch.inf))
    if observed.levels is None:
        found = sentinels.beyond(observed.outputs, low, high)
    else:  # each level has its own scale
        order = torch.arange(len(rules.space.costs), device=low.device)[:, None, None, None]
        found = sentinels.beyond(
            observed.outputs.where(observed.levels == order, torch.nan), low, high
        ).any(0)
    if not found.any():
        return observed
    outputs, hit = observed.outputs.masked_fill(found, torch.nan), found.any(0)
    feasible, failed = observed.feasible & ~hit, observed.failures | hit
    return replace(observed, outputs=outputs, feasible=feasible, failed=failed)


def fit_options(
    surrogate: Surrogate, goal: Goal, rules: Rules, observed: Observed
) -> dict[str, Any]:
    """The arguments of `Kriging.fit` that other surrogates do not take, as far as they apply."""
    options: dict[str, Any] = {} if observed.noise is None else {"noise": observed.noise}
    if observed.levels is not None:
        options |= {"levels": observed.levels, "level_count": len(rules.space.costs)}
    if observed.gradients is not None:
        options["gradients"] = observed.gradients
    if isinstance(surrogate, Kriging) and (surrogate.warp or observed.gradients is not None):
        options["focus"] = focus_of(goal, rules, observed)
    return options
