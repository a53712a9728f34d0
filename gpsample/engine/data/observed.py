"""A dataset with the question's verdict on each run. The letters are those of `Dataset`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.rules import Rules


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Dataset):
    """The finished runs of b seeds, with those that failed.

    Attributes:
        feasible: [b, n], true where the run gave the goal's output and obeys every constraint.
        failed: [b, n], true for the runs that proposals should keep away from.
        admitted: [b, n], true for the runs that may be an answer by their inputs: they are of the
            last task, and within the bounds and the cheap constraints. None admits them all.
        confirmed: [b, n], true where a failure is known to be no accident.
        ids: [n], which tell the runs apart. None means that each new run comes last.
    """

    feasible: Tensor
    failed: Tensor
    admitted: Tensor | None = None
    confirmed: Tensor | None = None
    ids: Tensor | None = None

    @classmethod
    def judged(cls, data: Dataset, rules: Rules, admitted: Tensor) -> "Observed":
        """Return the runs of `data` as the `rules` judge them, of which some are `admitted`."""
        first, *others = rules.required
        failed = first.of(data.outputs).isnan()
        for quantity in others:
            failed |= quantity.of(data.outputs).isnan()
        feasible = rules.modelled.holds(data.outputs) & ~failed & admitted
        return cls(**vars(data), feasible=feasible, failed=failed, admitted=admitted)

    @property
    def succeeded(self) -> Tensor:
        """[b, n], true for the runs that have not `failed`."""
        return ~self.failed

    @property
    def counted(self) -> Tensor:
        """The outputs [k, b, n], with NaN for the infeasible samples unless all are."""
        none_feasible = ~self.feasible.any(-1, keepdim=True)
        return self.outputs.where(self.feasible | none_feasible, torch.nan)

    def only(self, eligible: Tensor) -> "Observed":
        """Return these samples, of which only the `eligible` [b, n] may be an answer."""
        admitted = eligible if self.admitted is None else eligible & self.admitted
        return replace(self, feasible=self.feasible & eligible, admitted=admitted)

    def failing(self, runs: Tensor) -> "Observed":
        """Return these samples, of which the `runs` [b, n] have failed too, and by no accident."""
        confirmed = runs if self.confirmed is None else runs | self.confirmed
        return replace(
            self, feasible=self.feasible & ~runs, failed=self.failed | runs, confirmed=confirmed
        )
