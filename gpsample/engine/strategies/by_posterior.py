"""Maximising a criterion that asks the model itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine import acquisition
from gpsample.engine.acquisition.arguments import OF_THE_STEP, NamedCall, names_of, shape_or_type
from gpsample.engine.acquisition.averaging import averaged
from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.acquisition.improvement import Criterion, is_logarithmic
from gpsample.engine.acquisition.posterior import Posterior
from gpsample.engine.acquisition.trials import keeps_seeds_apart, toy_posterior
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy, scaled_budget
from gpsample.engine.search.objective import LOCAL, Objective

_TRUSTED_LOGS = 15  # below the highest score of a trial; what is lower may be mere rounding


def takes_posterior(function: Callable[..., Any]) -> bool:
    """Return whether `function` is a criterion that asks the model itself."""
    names = names_of(function)
    return "posterior" in names or ("model" in names and "x" in names)


@dataclass(frozen=True)
class PosteriorInfill(Greedy):
    """Maximise `criterion(posterior, x)`, which maps a `Posterior` and [b, m, d] to [b, m].

    One that has work to do once for each point leaves out `x`, and returns a function of it. It may
    also name `best`, `scale` and `step`.
    """

    criterion: Callable[..., Any]
    thinning = 2
    usual_gap = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._call  # a wrong name shows now, and not after the initial design has been paid for
        if isinstance(self.criterion, partial) and _is_built_in(self.criterion.func):
            self._trial(toy_posterior())  # which checks its options

    @cached_property
    def batched(self) -> bool:
        """False for a criterion that mixes seeds."""
        return keeps_seeds_apart(self._trial)

    def objective(self, believer: Believer) -> Objective:
        """Return the criterion of the believer's posterior."""
        if believer.scene.rules.objective is not None:
            return LOCAL

        def scorer_of(belief: Belief) -> Criterion:
            return partial(_checked, self._scorer(Posterior.showing(belief)))

        logarithmic = is_logarithmic(self.criterion)
        score = averaged(believer, scorer_of, logarithmic)
        return Objective(lambda points: score(points.x), logarithmic=logarithmic, predicted=False)

    def budget_for(self, believer: Believer) -> SearchBudget:
        """Return a few rounds for each input, or the slowest start would hold up every seed."""
        return scaled_budget(believer, per_input=3, most=34, more=6)

    @property
    def _call(self) -> NamedCall:
        supplied = ("posterior", "model", "x", *OF_THE_STEP)
        return NamedCall.of(self.criterion, supplied, usual=("posterior", "x"))

    def _scorer(self, posterior: Posterior) -> Criterion:
        """The criterion as a function of the points alone."""
        call = self._call

        def call_at(x: Tensor | None) -> Any:
            return call(*call.arguments(posterior, posterior=posterior, model=posterior, x=x))

        if "x" in call.names:
            return call_at
        score = call_at(None)
        if not callable(score):
            raise InputError("A criterion of the posterior alone must return a function of x.")
        return score

    def _trial(self, posterior: Posterior) -> Tensor:
        """The scores [b, c] of a made-up posterior's own candidates."""
        with torch.no_grad():
            scores = self._scorer(replace(posterior, free=False))(posterior.candidates)
        if not is_logarithmic(self.criterion):
            return scores
        return scores.maximum(scores.amax(-1, keepdim=True) - _TRUSTED_LOGS)


def _is_built_in(criterion: Callable[..., Any]) -> bool:
    return str(getattr(criterion, "__module__", "")).startswith(acquisition.__name__)


def _checked(score: Criterion, x: Tensor) -> Tensor:
    """The `score` [b, m] of the points, unless a user's criterion gives another shape."""
    value = score(x)
    if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
        given = shape_or_type(value)
        raise InputError(f"A criterion must map x [b, m, d] to a tensor [b, m], not {given}.")
    return value
