"""The fields of a `Scene`, and what follows from them directly: its points, model and scales.

The letters are b seeds, n samples, p pending points and d inputs of the unit cube. There are k
outputs, of which g are the goal's; `rules.outputs` has their names.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.engine.models.model import Model
from gpsample.engine.models.subsets import CHECKED, rows_to_check
from gpsample.engine.models.warps import Warp
from gpsample.engine.optimize.ascent import Evaluator, Maxima, SearchBudget
from gpsample.engine.optimize.domain import Domain
from gpsample_kernels import Stream
from gpsample_kernels.repeatable import sums_by
from gpsample_kernels.transfers import constant

_ENDLESS = 1e3  # a lengthscale that says nothing, in the unit cube
_FEW_INPUTS = 6  # up to which all count in full in a distance
_RELEVANT = 3  # times the shortest lengthscale, up to which an input counts in full
_OUTSIDE = 2  # a shift that takes any point out of the cube


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """One step of b independent studies. `Scene` adds its views, limits and failed runs.

    Attributes:
        pending: The points [b, p, d] that are still being run.
        pending_levels: Their tasks [b, p]; by default the last.
        fit: Returns the `model`.
        stream: This step's own random numbers [b].
        lasting: Random numbers [b] that are the same at every step.
        iteration: How many points the strategy has proposed before.
        budget: How many runs there will be in all, if that is known.
        memory: Tensors [b, ...] that the strategy may change, and gets back at the next step.
        cache: The same for work that only saves time, and which may be dropped.
        groups: A number for each of the goal's outputs, shared by the parts of a complex one.
        warp: If set, the outputs and the model are latent: this is the map [k, b] that led there.
        base: If this is a view, the scene that has the results as they were told.
    """

    goal: Goal
    observed: Observed
    pending: Tensor
    pending_levels: Tensor | None = None
    allowed: Domain
    fit: Callable[[], Model]
    seeds: Tensor | None = None
    stream: Stream
    lasting: Stream
    iteration: int = 0
    budget: int | None = None
    memory: dict[str, Tensor] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)
    groups: tuple[int, ...] | None = None
    warp: Warp | None = None
    base: Self | None = None

    @property
    def rules(self) -> Rules:
        """The question's quantities and constraints."""
        return self.allowed.rules

    # The points

    @cached_property
    def taken(self) -> Tensor:
        """The samples and the pending points [b, n + p, d]."""
        return torch.cat([self.observed.x, self.pending], -2)

    @cached_property
    def task(self) -> Tensor:
        """The task [b, n + p] of each point that is `taken`."""
        if self.observed.task is None:
            return torch.zeros_like(self.taken[..., 0])
        pending_tasks = self.pending_levels
        if pending_tasks is None:
            pending_tasks = torch.full_like(self.pending[..., 0], self.observed.tasks - 1)
        return torch.cat([self.observed.task, pending_tasks], -1)

    @cached_property
    def is_final(self) -> Tensor | None:
        """[b, n + p], true for the points of the last task; None if there is only one."""
        return None if self.observed.task is None else self.task == self.observed.tasks - 1

    @property
    def tagged_pending(self) -> Tensor:
        """The pending points [b, p, d + 1], with their task as the last column."""
        n = self.observed.x.shape[-2]
        return torch.cat([self.pending, self.task[:, n:, None]], -1)

    @cached_property
    def spent(self) -> Tensor:
        """What must not be proposed again: `taken`, with other tasks' runs outside the cube."""
        if self.is_final is None:
            return self.taken
        return self.taken - _OUTSIDE * ~self.is_final[..., None]

    def candidates(self, count: int) -> Tensor:
        """Return `count` random points [b, count, d] that obey the cheap constraints."""
        return self.allowed.fresh(count, self.spent, self.stream.fork("candidates"))

    def maximise(
        self,
        evaluate: Evaluator,
        candidates: Tensor,
        budget: SearchBudget,
        logarithmic: Tensor | bool = False,
    ) -> Maxima:
        """Return the maxima of `evaluate` among allowed points, from `candidates` [b, s, g, d]."""
        taken = self.observed.x.shape[-2] + self.pending.shape[-2]
        return self.allowed.maximise(
            evaluate, candidates, budget, taken=taken, logarithmic=logarithmic
        )

    # The results

    @cached_property
    def ordinary(self) -> bool:
        """Whether every run is whole and admitted, and every output has varied.

        That is the usual case, and this one look at the device settles all those questions.
        """
        if self.base is not None:
            return self.base.ordinary
        y = self.observed.outputs
        if y.shape[-1] == 0:
            return False
        sound = self.observed.succeeded
        if self.observed.admitted is not None:
            sound = sound & self.observed.admitted
        return bool(sound.all() & (y.amax(-1) > y.amin(-1)).all())

    @property
    def y(self) -> Tensor:
        """The goal's output [b, n] at the samples; NaN where a run did not give it."""
        return self.rules.target.of(self.observed.outputs)

    @property
    def loss(self) -> Tensor:
        """The goal's loss [b, n] of `y`, with NaN for the infeasible samples unless all are."""
        return self.goal.loss(self.rules.target.of(self.observed.counted))

    @cached_property
    def ranges(self) -> Tensor:
        """The range [k, b, 1] of each output: a scale for what counts as small."""
        y = self.observed.outputs
        highest = y.nan_to_num(-torch.inf).amax(-1, keepdim=True)
        lowest = y.nan_to_num(torch.inf).amin(-1, keepdim=True)
        return (highest - lowest).clamp_min(0)

    @property
    def y_range(self) -> Tensor:
        """The range [b, 1] of the goal's output."""
        return self.rules.target.of(self.ranges)

    @cached_property
    def flat(self) -> Tensor:
        """[b], true while none of the goal's outputs has varied."""
        return (self.rules.of_goal(self.ranges) == 0).all(0)[:, 0]

    def squares(self, errors: Tensor) -> Tensor:
        """Return `errors` [k, b, m] as squared shares [g, b, m] of the goal's outputs' ranges.

        A complex output gives one row, for its modulus. One that never varied gives 0.
        """
        squared_errors = self._summed_by_group(self.rules.of_goal(errors).square())
        squared_ranges = self._summed_by_group(self.rules.of_goal(self.ranges).square())
        return squared_errors / squared_ranges.where(squared_ranges > 0, torch.inf)

    def by_output(self, values: Tensor) -> Tensor:
        """Return `values` [g, b, m] as `squares` gives them, with a row for each complex part."""
        if self.groups is None or len(values) == 1:
            return values
        return values[list(self.groups)]

    def _summed_by_group(self, values: Tensor) -> Tensor:
        """`values` [g, b, m], with the rows of each of the `groups` added up."""
        if self.groups is None or len(set(self.groups)) == len(self.groups):
            return values
        group = constant(self.groups, values, torch.long)
        return sums_by(group, values.movedim(0, -1), len(set(self.groups))).movedim(-1, 0)

    # The model

    @cached_property
    def model(self) -> Model:
        """The surrogates of the outputs, of batch shape [k, b]. They are fitted on first use."""
        return self.fit()

    @cached_property
    def marginal(self) -> Model:
        """The model [b] of the goal's output."""
        return self.rules.target.of(self.model)

    @property
    def windowed(self) -> bool:
        """Whether the model has a moving window, and so takes a factorisation for every point."""
        return self.model.window is not None

    @property
    def has_lengthscale(self) -> bool:
        """Whether the model has lengthscales."""
        return self._lengthscales is not None

    @cached_property
    def _lengthscales(self) -> Tensor | None:
        return self.model.lengthscale

    @cached_property
    def lengthscale(self) -> Tensor:
        """The shortest lengthscales [b, 1, d] of any output; 1 if the model has none."""
        lengths = self._lengthscales
        ones = torch.ones_like(self.observed.x[:, :1])
        if lengths is None:
            return ones
        # An output that never varied has only the default.
        lengths = lengths.where((self.ranges > 0) | self.flat[:, None], _ENDLESS)
        return lengths.amin(0)[:, None] * ones

    @cached_property
    def relevance(self) -> Tensor:
        """Weights [b, 1, d] of the inputs in a distance: 1 up to three shortest lengthscales.

        Among many inputs, those that hardly matter would otherwise make all points equally far
        apart. They keep a weight of (6/d)^1.5, so up to six inputs all count in full.
        """
        x = self.observed.x
        dim = x.shape[-1]
        if dim <= _FEW_INPUTS:
            return constant(1, x).expand(len(x), 1, dim)
        weights = _RELEVANT * self.lengthscale.amin(-1, keepdim=True) / self.lengthscale
        return weights.clamp_min((_FEW_INPUTS / dim) ** 1.5).clamp_max(1)

    # The model's leave-one-out errors

    @cached_property
    def loo(self) -> Prediction:
        """The error [k, b, n] and std of each sample as the others predict it; 0 if unknown."""
        mean, std = self.model.in_cube.loo(strict=False)
        results = self.observed.outputs if self.is_final is None else self.model.results
        return Prediction((mean - results).nan_to_num(0, 0, 0), std.nan_to_num(0, 0))

    def loo_at(self, rows: Tensor) -> Prediction:
        """Return `loo` [k, b, m] for the samples `rows` [b, m] alone."""
        if not self.windowed:
            errors, std = self.loo
            index = rows[None]
            return Prediction(errors.take_along_dim(index, -1), std.take_along_dim(index, -1))
        mean, std = self.model.in_cube.loo(strict=False, rows=rows)
        return Prediction(self._errors_at(rows, mean), std.nan_to_num(0, 0))

    def loo_errors_at(self, rows: Tensor) -> Tensor:
        """Return the errors [k, b, m] of `loo_at` alone, which take less work."""
        if self.is_final is not None:
            return self.loo_at(rows).mean
        latent_mean = self.model.latent.loo(strict=False, rows=rows).mean
        return self._errors_at(rows, self.model.unwarp(latent_mean))

    @cached_property
    def checked(self) -> tuple[Tensor, Prediction]:
        """Rows [b, m] of samples, which are all unless there is a window, and their `loo`."""
        usable = self.y.isfinite()
        rows = rows_to_check(usable, CHECKED if self.windowed else usable.shape[-1])
        return rows, self.loo_at(rows)

    def _errors_at(self, rows: Tensor, predicted: Tensor) -> Tensor:
        """How far `predicted` [k, b, m] lies above the results of `rows` [b, m]; 0 if unknown."""
        results = self.observed.outputs.take_along_dim(rows[None], -1)
        return (predicted - results).nan_to_num(0, 0, 0)
