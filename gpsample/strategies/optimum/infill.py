"""Maximising one criterion of the predicted mean and std throughout."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.devices import call_anywhere
from gpsample.criteria import log_ei, log_gei, log_poi, log_wb1
from gpsample.criteria.improvement import Criterion, is_logarithmic
from gpsample.search import LOCAL, Believer, Candidates, Greedy, Objective, SearchBudget, rounds_for
from gpsample_kernels import Stream

_IMPROVEMENTS = (log_ei, log_gei, log_poi, log_wb1)


def objective_for(criterion: Criterion, believer: Believer) -> Objective:
    """The objective of maximising `criterion(mean, std, best)`."""
    plain = criterion.func if isinstance(criterion, partial) else criterion
    if believer.scene.rules.objective is not None and plain in _IMPROVEMENTS:
        return LOCAL  # the improvement is known, so there is nothing to estimate (Sasena 2002, 7.3)

    def score(points: Candidates) -> Tensor:
        value = call_anywhere(criterion, points.mean, points.std, believer.best)
        if not isinstance(value, Tensor) or value.shape != points.mean.shape:
            given = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"A criterion must return a tensor shaped like mean, not {given}.")
        return value

    return Objective(score, is_logarithmic(criterion))


@dataclass(frozen=True)
class Infill(Greedy):
    """Maximise `criterion(mean, std, best)`, a torch function written for minimisation."""

    criterion: Criterion

    def __post_init__(self) -> None:
        super().__post_init__()
        trial = torch.ones(1, 2, dtype=torch.float64, device="cpu")
        try:  # now, and not after the initial design has been paid for
            call_anywhere(self.criterion, trial, trial, trial[:, :1])
        except TypeError as error:
            raise InputError(f"A criterion is called as f(mean, std, best), but: {error}") from None

    @property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds, as one does that uses `mean.min()`."""
        mean, std = Stream.from_seeds(torch.tensor(0, device="cpu")).uniform(2, 3, 5)
        best = mean[:, :1] - 0.1
        try:
            rows = zip(*(field.split(1) for field in (mean, std, best)), strict=True)
            alone = [call_anywhere(self.criterion, *row) for row in rows]
            together = call_anywhere(self.criterion, mean, std, best)
            return torch.allclose(together, torch.cat(alone), equal_nan=True)
        except Exception:  # whatever a function written for one seed makes of three
            return False

    def objective(self, believer: Believer) -> Objective:
        return objective_for(self.criterion, believer)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """A few rounds for each input, or the slowest start of all would hold up every seed."""
        return SearchBudget(rounds_for(believer, 4, 36) + 4)
