"""Maximising one criterion of the predicted mean and std throughout."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.devices import call_anywhere
from gpsample.engine.acquisition.arguments import OF_THE_STEP, NamedCall, default_of, shape_or_type
from gpsample.engine.acquisition.improvement import (
    Criterion,
    is_logarithmic,
    log_ei,
    log_gei,
    log_poi,
    log_wb1,
)
from gpsample.engine.acquisition.trials import same_alone
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample_kernels import Stream

_IMPROVEMENTS = (log_ei, log_gei, log_poi, log_wb1)


def objective_for(criterion: Criterion, believer: Believer) -> Objective:
    """Return the objective of maximising a `criterion` of the prediction at each point."""
    function = criterion.func if isinstance(criterion, partial) else criterion
    if believer.scene.rules.objective is not None and function in _IMPROVEMENTS:
        return LOCAL  # the improvement is known, so there is nothing to estimate (Sasena 2002, 7.3)
    call = _call_of(criterion)

    def score(points: Candidates) -> Tensor:
        arguments = call.arguments(believer, mean=points.mean, std=points.std, x=points.x)
        value = call_anywhere(call, *arguments)
        if not isinstance(value, Tensor) or value.shape != points.mean.shape:
            given = shape_or_type(value)
            raise InputError(f"A criterion must return a tensor shaped like mean, not {given}.")
        return value

    return Objective(score, logarithmic=is_logarithmic(criterion))


def _call_of(criterion: Criterion) -> NamedCall:
    supplied = ("mean", "std", "x", *OF_THE_STEP)
    return NamedCall.of(criterion, supplied, usual=("mean", "std", "best"))


@dataclass(frozen=True)
class Infill(Greedy):
    """Maximise a `criterion` of the prediction, a torch function written for minimisation.

    It takes what it names: `mean` and `std` [b, m], the points `x` [b, m, d] of the unit cube,
    `best` and `scale` [b, 1], and `step`. It returns [b, m].
    """

    criterion: Criterion
    resumes = True
    usual_gap = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        call = _call_of(self.criterion)
        if "scale" in call.names and isinstance(default_of(self.criterion, "scale"), int | float):
            raise InputError(
                "A criterion's scale is the std of the losses, which would replace your default; "
                "drop the default, or rename the option."
            )
        if "x" in call.names:  # which may be written for other inputs than a trial's
            return
        try:  # now, and not after the initial design has been paid for
            self._trial(slice(1))
        except TypeError as error:
            raise InputError(f"The criterion fails on tensors: {error}") from None

    @property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds, as one does that uses `mean.min()`."""
        return same_alone(self._trial)

    @property
    def is_differentiable(self) -> bool:
        """False for a criterion that cuts torch's graph, as one does that goes through NumPy."""
        try:
            with torch.inference_mode(False), torch.enable_grad():
                return self._trial(slice(1), tracked=True).requires_grad
        except Exception:  # it may be written for other inputs than these, which says nothing
            return True

    def _trial(self, seeds: slice, tracked: bool = False) -> Tensor:
        """The criterion of made-up predictions, for some of three `seeds`."""
        stream = Stream.from_seeds(torch.arange(3, device="cpu"))[seeds]
        mean, std, scale = stream.uniform(3, 5).requires_grad_(tracked).unbind(1)
        made_up = {
            "mean": mean,
            "std": std,
            "x": stream.fork("x").uniform(5, 2).requires_grad_(tracked),
            "best": mean[:, :1] - 0.1,
            "scale": scale[:, :1],
            "step": 1,
        }
        call = _call_of(self.criterion)
        return call_anywhere(call, *(made_up[name] for name in call.names))

    def objective(self, believer: Believer) -> Objective:
        """Return the criterion of the believer's predictions."""
        return objective_for(self.criterion, believer)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a few rounds for each input, or the slowest start would hold up every seed."""
        return scaled_budget(believer, per_input=4, most=36, more=4)
