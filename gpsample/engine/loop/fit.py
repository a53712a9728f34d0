"""The models of one dataset, and when their hyperparameters are searched for again."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing, warn
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.observed import Observed
from gpsample.engine.goal import Goal
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.subsets import window_notice
from gpsample.engine.models.surrogate import Hints, StartError, Surrogate
from gpsample.engine.models.warps import Focus
from gpsample.engine.search.focus import focus_of, without_penalties
from gpsample.outputs.composite import Composite
from gpsample.outputs.reduction import Reduction
from gpsample.space.rules import Rules

_RESTART_GROWTH = 1.25  # of the samples, after which fresh starts and the other kernels are tried
_BATCH = 4  # new samples, which make a step long enough to look for a jump in


class Schedule(NamedTuple):
    """What one fit hands on to the next."""

    fits: int = 0
    refit_at: int = 0  # the number of samples beyond which the hyperparameters climb on
    restart_at: int = 0  # and that from which they are searched for afresh
    start: WarmStart | None = None


@dataclass(frozen=True, eq=False)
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
    refit: int | None
    growth: float
    observed: Observed
    schedule: Schedule
    quiet: bool
    widths: Tensor

    @cached_property
    def screened(self) -> Observed:
        """The samples that the model gets. One that warps its outputs also leaves out penalties."""
        if not self.surrogate.warps or self.observed.x.shape[-2] == 0:
            return self.observed
        return without_penalties(self.goal, self.rules, self.observed)

    @cached_property
    def reduction(self) -> Reduction | None:
        """The samples as components, if they have curves or derived numbers."""
        if not (data := self.screened).sources:
            return None
        with computing():
            return Reduction.of(data, self.rules, ~data.failed)

    @property
    def model(self) -> Model:
        """The models [k, b], all fitted as one batch."""
        return self._result[0]

    @property
    def done(self) -> bool:
        """Whether the `model` has been fitted yet."""
        return "_result" in vars(self)

    @property
    def after(self) -> Schedule:
        """The schedule of a fit that starts from this one."""
        (model, before), n = self._result, self.observed.x.shape[-2]
        fits, refit_at, restart_at, _ = before
        if self._optimises(before):
            # Where the model itself is the goal and samples are few, both come sooner.
            careful = 1 + n / 600 if self.goal.learns_outputs else math.inf
            refit_at = math.floor(n * min(self.growth, careful**0.1))
            if n >= restart_at:
                restart_at = math.floor(n * min(_RESTART_GROWTH, careful))
        return Schedule(fits + 1, refit_at, restart_at, model.warm_start)

    @cached_property
    def _result(self) -> tuple[Model, Schedule]:
        n = self.observed.x.shape[-2]
        try:
            model = self._learn(schedule := self.schedule)
        except StartError:  # the last model had other parameters, as before any noise was known
            model = self._learn(schedule := Schedule())
        if model.window not in (None, getattr(self.surrogate, "window", None)) and not self.quiet:
            warn(window_notice(n, model.window or 0))
        return model, schedule

    def _learn(self, schedule: Schedule) -> Model:
        told, n = self.screened, self.observed.x.shape[-2]
        focused = self.surrogate.warps or told.gradients is not None
        focus = focus_of(self.goal, self.rules, told) if focused else None
        hints = Hints(schedule.start, self._optimises(schedule), n >= schedule.restart_at, focus)
        hints = hints._replace(
            goal=self.rules.outputs.goal, batched=n >= schedule.refit_at + _BATCH
        )
        if (reduction := self.reduction) is None:
            return self._of_numbers(told, hints)
        unwarped = torch.full_like(reduction.components.outputs[..., :1], torch.nan)  # for draws
        hints = hints._replace(focus=Focus(unwarped, unwarped) if focused else None)
        inner = self._of_numbers(reduction.components, hints)
        return Composite(inner, reduction, told.names, told.outputs, told.outputs.shape[:2])

    def _of_numbers(self, data: Dataset, hints: Hints) -> Model:
        self.surrogate.check_outputs(data.names, hints.goal)
        # A seed with too few results gets a flat model, which makes strategies fill the space.
        fewest = self.surrogate.fewest_samples(data.x.shape[-1])
        starved = data.outputs.isfinite().sum(-1, True) < fewest
        data = replace(data, outputs=data.outputs.where(~starved, 0), widths=self.widths)
        return self.surrogate.learn(data, hints)

    def _optimises(self, schedule: Schedule) -> bool:
        if self.refit is None:
            return self.observed.x.shape[-2] > schedule.refit_at
        return schedule.fits % self.refit == 0
