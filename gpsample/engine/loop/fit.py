"""The models of one dataset, and when their hyperparameters are searched for again."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from gpsample.core import warn
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints, StartError, Surrogate
from gpsample.engine.search.focus import focus_of, without_penalties

_RESTART_GROWTH = 1.25  # of the samples, after which fresh starts and the other kernels are tried
_LONG_STEP = 4  # new samples, which make a step long enough to look for a jump in
# Where the model is itself the answer, n samples may grow by the share n / this before a restart.
_CAREFUL_SAMPLES = 600
_REFITS_PER_RESTART = 10  # at the least, in that case


class Schedule(NamedTuple):
    """Warm-start state: the last hyperparameters, and the numbers of samples at which to refit."""

    fits: int = 0  # so far
    refit_at: int = 0  # the number of samples beyond which the hyperparameters climb on
    restart_at: int = 0  # and that from which they are searched for afresh
    start: WarmStart | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """Fits the `observed` samples when their `model` is first read.

    Attributes:
        refit: Hyperparameters are searched for in every `refit`-th model; or if None, whenever the
            samples have grown by the factor `growth`.
        quiet: Whether the user has been told of a moving window already.
        widths: [b, d], how far the allowed points vary along each axis.
    """

    goal: Goal
    rules: Rules
    surrogate: Surrogate
    observed: Observed
    schedule: Schedule
    refit: int | None
    growth: float
    quiet: bool
    widths: Tensor

    @cached_property
    def screened(self) -> Observed:
        """The samples, in which a penalty value is a failed run if the model warps its outputs."""
        if not self.surrogate.warps or self._sample_count == 0:
            return self.observed
        return without_penalties(self.goal, self.rules, self.observed)

    @cached_property
    def training_data(self) -> Observed:
        """The samples as the surrogate gets them: `screened`, and with the `widths`."""
        return replace(self.screened, widths=self.widths)

    @property
    def model(self) -> Model:
        """The models [k, b], all fitted as one batch."""
        model, _ = self._fitted
        return model

    @property
    def done(self) -> bool:
        """Whether the `model` has been fitted yet."""
        return "_fitted" in vars(self)

    @property
    def next_schedule(self) -> Schedule:
        """The schedule of a fit that starts from this one."""
        model, schedule = self._fitted
        following = schedule._replace(fits=schedule.fits + 1, start=model.warm_start)
        if not self._is_due(schedule):
            return following
        n = self._sample_count
        # Where the model itself is the goal and samples are few, both searches come sooner.
        most_growth = 1 + n / _CAREFUL_SAMPLES if self.goal.learns_outputs else math.inf
        refit_growth = min(self.growth, most_growth ** (1 / _REFITS_PER_RESTART))
        following = following._replace(refit_at=math.floor(n * refit_growth))
        if n < schedule.restart_at:
            return following
        return following._replace(restart_at=math.floor(n * min(_RESTART_GROWTH, most_growth)))

    @cached_property
    def _fitted(self) -> tuple[Model, Schedule]:
        """The model, and the schedule that it was fitted by."""
        schedule = self.schedule
        try:
            model = self._learn(schedule)
        except StartError:  # the last model had other parameters, as before any noise was known
            schedule = Schedule()
            model = self._learn(schedule)
        if model.window not in (None, self.surrogate.chosen_window) and not self.quiet:
            warn(window_notice(self._sample_count, model.window or 0))
        return model, schedule

    def _learn(self, schedule: Schedule) -> Model:
        data = self.training_data
        needs_focus = self.surrogate.warps or data.gradients is not None
        hints = Hints(
            start=schedule.start,
            optimize=self._is_due(schedule),
            restart=self._sample_count >= schedule.restart_at,
            focus=focus_of(self.goal, self.rules, data) if needs_focus else None,
            goal=self.rules.outputs.goal,
            batched=self._sample_count >= schedule.refit_at + _LONG_STEP,
        )
        return self.surrogate.learn_or_flat(data, hints)

    def _is_due(self, schedule: Schedule) -> bool:
        """Whether this fit searches for hyperparameters, and does not just keep the last."""
        if self.refit is None:
            return self._sample_count > schedule.refit_at
        return schedule.fits % self.refit == 0

    @property
    def _sample_count(self) -> int:
        return self.observed.x.shape[-2]
