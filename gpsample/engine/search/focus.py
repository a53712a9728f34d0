"""What the goal says of each output: where detail matters, and which values are mere penalties."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.data import sentinels
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.engine.models.warps import Focus
from gpsample.engine.search.output_limits import OutputLimits


def focus_of(goal: Goal, rules: Rules, observed: Observed) -> Focus:
    """Return the limits [k, b, 1] of a region or a constraint, or the best end of a lone objective.

    Where a constraint is on one of the goal's own outputs, the goal decides, unless it is
    about nothing but the constraints.
    """
    y = observed.counted if goal.parts else observed.outputs
    goal_limits = OutputLimits.of(goal, rules, y, noise=lambda: torch.zeros_like(y[..., 0]))
    low, high = goal_limits.within(rules.modelled)
    if not goal.only_constraints:
        for row in rules.outputs.goal_rows:
            low[row] = goal_limits.low[row]
            high[row] = goal_limits.high[row]
    if len(goal.senses) == 1:
        best_end = -goal.senses[0] * torch.inf if rules.objective is None else torch.nan
        low[rules.target.row] = high[rules.target.row] = best_end
    return Focus(low, high)


def without_penalties(goal: Goal, rules: Rules, observed: Observed) -> Observed:
    """Return `observed`, with each run that gave a penalty value as one that failed."""
    y = observed.outputs
    far_above, far_below = _outliers(observed)
    far_on_either_side = far_above | far_below
    if not far_on_either_side.any():
        return observed
    low, high = _wanted(goal, rules, observed)
    is_penalty = (far_above & (y > high)) | (far_below & (y < low))
    if any(quantity.has_long_tails for quantity in rules.outputs.quantities):
        # A far value may then be true, unless it repeats exactly or is a power of ten.
        repeats = (y[..., None] == y[..., None, :]).sum(-1) > 1
        is_penalty &= repeats | (y.abs().log10().frac() == 0)
    if not is_penalty.any():
        return observed

    # What is a penalty for one task is so for all, though they may have too few runs to show it.
    is_penalty |= y == y.where(is_penalty, -torch.inf).amax(-1, keepdim=True)
    is_penalty |= y == y.where(is_penalty, torch.inf).amin(-1, keepdim=True)

    # A crash's other outputs may have the same value, or lie far off on their good side.
    failed = is_penalty.any(0)
    same_value = (y[:, None] == y.where(is_penalty, torch.nan)).any(1)
    is_penalty |= same_value | (failed & far_on_either_side)
    return replace(observed.failing(failed), outputs=y.masked_fill(is_penalty, torch.nan))


def tempting_codes(goal: Goal, rules: Rules, observed: Observed) -> dict[str, float]:
    """Return by output any value that looks like a failure code, and would be an answer.

    The runs are of one seed.
    """
    results = observed.outputs[:, 0]
    suspects = [sentinels.suspected_code(y) for y in results]
    if all(code is None for code in suspects):
        return {}
    lows, highs = (ends.flatten().tolist() for ends in _wanted(goal, rules, observed))
    codes = {}
    for name, y, code, low, high in zip(
        observed.names, results, suspects, lows, highs, strict=True
    ):
        is_unlimited = low == -math.inf and high == math.inf
        if code is None or (is_unlimited and not goal.learns_outputs):
            continue
        is_lowest = (y > code).any()
        at_best_end = high == -math.inf if is_lowest else low == math.inf
        if at_best_end or low <= code <= high:
            codes[name] = code
    return codes


def _wanted(goal: Goal, rules: Rules, observed: Observed) -> Focus:
    """`focus_of`, in which each of several objectives also has its best end."""
    low, high = focus_of(goal, rules, observed)
    if rules.objective is None:
        for row, sense in zip(rules.outputs.goal_rows, goal.senses, strict=False):
            low[row] = high[row] = -sense * torch.inf
    return Focus(low, high)


def _outliers(observed: Observed) -> Tensor:
    """[2, k, b, n], true for the values that stand far above the rest of their task; or below."""
    both_ways = torch.stack([observed.outputs, -observed.outputs])
    if observed.task is None:
        return sentinels.penalties(both_ways)
    tasks = torch.arange(observed.tasks, device=both_ways.device)[:, None, None, None, None]
    return sentinels.penalties(both_ways.where(observed.task == tasks, torch.nan)).any(0)
