"""What the goal says of each output: where detail matters, and which values are mere penalties."""

from dataclasses import replace

import torch

from gpsample.models.warps import Focus
from gpsample.question import Goal, Rules, sentinels
from gpsample.search.observed import Observed
from gpsample.search.output_limits import OutputLimits


def focus_of(goal: Goal, rules: Rules, observed: Observed) -> Focus:
    """The limits [k, b, 1] of a region or a constraint, or the best end of a lone objective.

    Where a constraint is on one of the goal's own outputs, the goal decides.
    """
    y, rows = observed.counted, rules.outputs.goal_rows
    own = OutputLimits.of(goal, rules, y, lambda: torch.zeros_like(y[..., 0]))
    low, high = own.within(rules.modelled)
    low[rows], high[rows] = own.low[rows], own.high[rows]
    if len(goal.senses) == 1:
        end = -goal.senses[0] * torch.inf if rules.objective is None else torch.nan
        low[rules.target.row] = high[rules.target.row] = end
    return Focus(low, high)


def without_penalties(goal: Goal, rules: Rules, observed: Observed) -> Observed:
    """`observed`, with each run that gave a penalty value as one that failed."""
    low, high = focus_of(goal, rules, observed)
    for row, sense in zip(rules.outputs.goal_rows, goal.senses, strict=False):
        if rules.objective is None:  # every objective has a bad end
            low[row] = high[row] = -sense * torch.inf
    if observed.task is None:
        found = sentinels.beyond(observed.outputs, low, high)
    else:  # each task has its own scale
        own = observed.task == torch.arange(observed.tasks, device=low.device)[:, None, None, None]
        found = sentinels.beyond(observed.outputs.where(own, torch.nan), low, high).any(0)
    if not found.any():
        return observed
    outputs, hit = observed.outputs.masked_fill(found, torch.nan), found.any(0)
    feasible, failed = observed.feasible & ~hit, observed.failed | hit
    return replace(observed, outputs=outputs, feasible=feasible, failed=failed)
