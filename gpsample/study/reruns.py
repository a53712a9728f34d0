"""Which crashed runs to run again, as they may have been accidents."""

import torch
from torch import Tensor

from gpsample.core import CPU, computing
from gpsample.engine.gp.crashes import SAME_POINT
from gpsample.space.domain import SpaceDomain
from gpsample.space.pool import Pool
from gpsample.study.ledger import Ledger
from gpsample_kernels import nearest_distance

# The runs that may go on crashes which then repeat: so many, and this share of all runs.
_SPARE_RUNS = 2
_SPARE_SHARE = 0.05


def due_again(ledger: Ledger, allowed: SpaceDomain, level: int | None) -> Tensor:
    """Return the points [m, d] to run once more, the most surprising crash first.

    They are `allowed`, not pending, and at the `level` of fidelity if one is given.
    """
    records = ledger.records
    results = ledger.assessment.results
    nothing = records.points([])
    if not ledger.sampler.strategy.needs_results:
        return nothing  # its points are a plan that no result changes
    if not 0 < len(results.errors) < len(records.finished):
        return nothing  # if every run has failed, the set-up is at fault
    with computing():
        verdicts = ledger.assessment.scene().verdicts
    if verdicts is None or verdicts.model is None:
        return nothing

    x = records.as_meant(records.finished)
    surprise = verdicts.model.classifier.left_out[0]
    order = surprise.argsort(descending=True, stable=True).to(CPU)
    can_run = results.within_bounds & _is_allowed(x, allowed)
    if level is not None:
        can_run &= records.space.level_of(x) == level
    unconfirmed = (verdicts.crashed & ~verdicts.confirmed)[0].to(CPU) & can_run
    possible_accidents = verdicts.possible_accidents[0].to(CPU)
    rows = order[(unconfirmed & possible_accidents)[order]]

    # Each accident that was found pays for one more try, and each crash that repeated uses one up.
    credit = int(verdicts.accidents.sum() - (verdicts.crashed & ~verdicts.used).sum())
    if results.rules.scatter is None:
        rows = rows[: max(credit + _SPARE_RUNS + int(_SPARE_SHARE * len(x)), 0)]
    else:
        # One crash can decide the answer, so every doubted one is due. Runs that crashed together
        # in an outage look like a border, so some of the explained are checked too.
        explained = order[(unconfirmed & ~possible_accidents)[order]]
        rows = torch.cat([rows, explained[: max(credit + 1 - len(rows), 0)]])
    return records.unmatched(x[rows], records.pending)


def _is_allowed(x: Tensor, allowed: SpaceDomain) -> Tensor:
    """[n], true where `x` [n, d] obeys the cheap constraints, and has any held values."""
    rules = allowed.rules
    x = x.to(rules.device)
    unit = rules.space.to_unit(x)
    is_allowed = rules.obeyed(x) & rules.at_held_values(unit)
    if isinstance(allowed, Pool):
        is_allowed &= nearest_distance(unit, allowed.unit) < SAME_POINT
    return is_allowed.to(CPU)
