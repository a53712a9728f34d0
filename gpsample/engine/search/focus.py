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
    """The limits [k, b, 1] of a region or a constraint, or the best end of a lone objective.

    Where a constraint is on one of the goal's own outputs, the goal decides, unless it is
    about nothing but the constraints.
    """
    y = observed.counted if goal.parts else observed.outputs
    own = OutputLimits.of(goal, rules, y, lambda: torch.zeros_like(y[..., 0]))
    low, high = own.within(rules.modelled)
    for row in () if goal.only_constraints else rules.outputs.goal_rows:
        low[row], high[row] = own.low[row], own.high[row]
    if len(goal.senses) == 1:
        end = -goal.senses[0] * torch.inf if rules.objective is None else torch.nan
        low[rules.target.row] = high[rules.target.row] = end
    return Focus(low, high)


def without_penalties(goal: Goal, rules: Rules, observed: Observed) -> Observed:
    """`observed`, with each run that gave a penalty value as one that failed."""
    low, high = _wanted(goal, rules, observed)
    y = observed.outputs
    found = _beyond(observed, low, high)
    if any(quantity.has_long_tails for quantity in rules.outputs.quantities):
        # A far value may then be true, unless it repeats exactly or is a power of ten.
        found &= ((y[..., None] == y[..., None, :]).sum(-1) > 1) | (y.abs().log10().frac() == 0)
    if not found.any():
        return observed
    # What is a penalty for one task is so for all, though they may have too few runs to show it.
    found |= y == y.where(found, -torch.inf).amax(-1, keepdim=True)
    found |= y == y.where(found, torch.inf).amin(-1, keepdim=True)
    # A crash's other outputs may lie far off on their good side.
    hit, same = found.any(0), (y[:, None] == y.where(found, torch.nan)).any(1)
    found |= same | (hit & _beyond(observed, low.new_tensor(torch.inf), low.new_tensor(-torch.inf)))
    return replace(observed.failing(hit), outputs=y.masked_fill(found, torch.nan))


def tempting_codes(goal: Goal, rules: Rules, observed: Observed) -> dict[str, float]:
    """By output, a value of one seed that looks like a failure code, and would be an answer."""
    rows = zip(observed.names, observed.outputs[:, 0], strict=True)
    suspects = {name: (y, sentinels.suspected_code(y)) for name, y in rows}
    if all(code is None for _, code in suspects.values()):
        return {}
    found = {}
    lows, highs = (ends.flatten().tolist() for ends in _wanted(goal, rules, observed))
    for (name, (y, code)), low, high in zip(suspects.items(), lows, highs, strict=True):
        if code is None or ((low, high) == (-math.inf, math.inf) and not goal.learns_outputs):
            continue
        best_end = high == -math.inf if (y > code).any() else low == math.inf
        if best_end or low <= code <= high:
            found[name] = code
    return found


def _wanted(goal: Goal, rules: Rules, observed: Observed) -> Focus:
    """`focus_of`, in which each of several objectives also has its best end."""
    low, high = focus_of(goal, rules, observed)
    for row, sense in zip(rules.outputs.goal_rows, goal.senses, strict=False):
        if rules.objective is None:
            low[row] = high[row] = -sense * torch.inf
    return Focus(low, high)


def _beyond(observed: Observed, low: Tensor, high: Tensor) -> Tensor:
    """[k, b, n], true for the values that stand far apart in their task, beyond these limits."""
    if observed.task is None:
        return sentinels.beyond(observed.outputs, low, high)
    own = observed.task == torch.arange(observed.tasks, device=low.device)[:, None, None, None]
    return sentinels.beyond(observed.outputs.where(own, torch.nan), low, high).any(0)
