"""The state of one step, as a strategy sees it.

The letters are b seeds, n samples, p pending points and d inputs of the unit cube. There are k
outputs, of which g are the goal's; `rules.outputs` has their names.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.data.limits import Limits
from gpsample.engine.data.observed import Observed
from gpsample.engine.goal import Goal
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.models.model import Model
from gpsample.engine.models.subsets import CHECKED, rows_to_check
from gpsample.engine.models.warps import Warp
from gpsample.engine.optimize.domain import Domain
from gpsample.engine.search.failure_classifier import FailureClassifier
from gpsample.engine.search.output_limits import OutputLimits, rows_of
from gpsample.engine.search.verdicts import Verdicts
from gpsample.engine.search.views import View
from gpsample.space.rules import Rules
from gpsample_kernels import Stream
from gpsample_kernels.repeatable import sums_by
from gpsample_kernels.transfers import constant

_FAR = 1e3  # ranges of an output


@dataclass(frozen=True, eq=False)
class Scene:
    """One step of b independent studies.

    Attributes:
        iteration: How many points the strategy has proposed before.
        memory: Tensors [b, ...] that the strategy may change, and gets back at the next step.
        cache: The same for work that only saves time, and which may be dropped.
        groups: A number for each of the goal's outputs, shared by the parts of a complex one.
        warp: If set, the outputs and the model are latent: this is the map [k, b] that led there.
        original: The scene that it led from.
        view: How it differs from the `base` scene, which has the results as they were told.
        given_verdicts: If set, they take the place of the `verdicts` that the runs would get.
    """

    goal: Goal
    observed: Observed
    pending: Tensor  # [b, p, d]
    allowed: Domain
    stream: Stream  # [b]: this step's own random numbers
    lasting: Stream  # [b]: random numbers that are the same at every step
    fit: Callable[[], Model]
    iteration: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)
    groups: tuple[int, ...] | None = None
    warp: Warp | None = None
    original: "Scene | None" = None
    seeds: Tensor | None = None  # [b]
    pending_levels: Tensor | None = None  # [b, p]: their tasks; by default the last
    view: View = field(default=View(), kw_only=True)
    base: "Scene | None" = field(default=None, kw_only=True)
    given_verdicts: Verdicts | None = field(default=None, kw_only=True)

    def latent(self) -> "Scene":
        """This step with the outputs as the model has warped them, and so exactly normal."""
        return self._seen(self.view._replace(latent=True))

    def unwarped(self) -> "Scene":
        """This step with the outputs in their own units."""
        return self.original or self

    def unwarped_loss(self, loss: Tensor) -> Tensor:
        """A `loss` [b, m] of this scene, in the own units of the goal's output."""
        if self.warp is None:
            return loss
        return self.goal.loss(self.rules.target.of(self.warp.inverse(self.goal.loss(loss)[None])))

    def completed(self) -> "Scene":
        """This step with predictions for what partly measured runs did not give."""
        return self._seen(self.view._replace(completed=True))

    def at_last_level(self) -> "Scene":
        """This step with the last task's prediction in place of each result of another task."""
        return self._seen(self.view._replace(at_target=True))

    def for_search(self, with_model: bool) -> "Scene":
        """This step as a strategy gets it. Errors in a whole function count in its own units."""
        return self._seen(View(True, True, with_model and not self.goal.learns_outputs))

    def within(self, held: Domain) -> "Scene":
        """This step with some inputs held. An optimum is then the best for those values."""
        observed = (base := self.base or self).observed
        if self.goal.senses:
            observed = observed.only(held.rules.at_held_values(observed.x))
        # What a strategy has cached is of the wider domain.
        return replace(base, observed=observed, allowed=held, cache={})._seen(self.view)

    def _seen(self, view: View) -> "Scene":
        """Every view is made from the base, so their order makes no difference."""
        base, plain = self.base or self, view._replace(latent=False)
        needed = view._replace(completed=view.completed and not base.ordinary)
        observed = needed.of(base.observed, base.rules, lambda: base.model)
        scene = replace(base, observed=observed, fit=lambda: base.model, view=plain, base=base)
        if not view.latent or (warp := base.model.warp) is None:
            return scene
        observed, model = replace(observed, outputs=warp(observed.outputs), noise=None), base.model
        latent = {"observed": observed, "fit": lambda: model.latent, "warp": warp, "view": view}
        return replace(scene, original=scene, **latent)  # type: ignore[arg-type]

    @property
    def rules(self) -> Rules:
        """The constraints."""
        return self.allowed.rules

    @cached_property
    def model(self) -> Model:
        """The surrogates of the outputs, of batch shape [k, b]. They are fitted on first use."""
        return self.fit()

    @cached_property
    def ordinary(self) -> bool:
        """Whether every run is whole and admitted, and every output has varied.

        That is the usual case, and this one look at the device settles all those questions.
        """
        if self.base is not None:
            return self.base.ordinary
        y, admitted = self.observed.outputs, self.observed.admitted
        sound = ~self.observed.failed if admitted is None else admitted & ~self.observed.failed
        return y.shape[-1] > 0 and bool(sound.all() & (y.amax(-1) > y.amin(-1)).all())

    @cached_property
    def marginal(self) -> Model:
        """The model [b] of the goal's output."""
        return self.rules.target.of(self.model)

    @property
    def y(self) -> Tensor:
        """The goal's output [b, n] at the samples; NaN where a run did not give it."""
        return self.rules.target.of(self.observed.outputs)

    @property
    def loss(self) -> Tensor:
        """The goal's loss [b, n] of `y`, with NaN for the infeasible samples unless all are."""
        return self.goal.loss(self.rules.target.of(self.observed.counted))

    @cached_property
    def constraints(self) -> Limits:
        """The constraints on the outputs. A warp keeps them in place, but for a goal's output."""
        moved = self.warp if self.rules.limits_goal else None
        own = self.rules.modelled if moved is None else self.rules.modelled.mapped(moved.__call__)
        if not own or self.failure_classifier is None:
            return own
        return own.widened(
            _FAR * self.ranges * self.failure_classifier.flags
        )  # `failure_excess` serves for these

    @cached_property
    def goal_limits(self) -> OutputLimits:
        """The outputs that meet a region goal, in their own units, as far as the samples show."""
        return self._goal_limits_of(self._counted)

    @cached_property
    def limits(self) -> OutputLimits:
        """The outputs that are within the `goal_limits` and feasible, in this scene's units."""
        return self._feasible_within(self.goal_limits)

    @cached_property
    def stand_ins(self) -> tuple[Tensor, Tensor] | None:
        """Which samples [b, n] break a bound or an exact rule, and the nearest that do not.

        What is predicted at such a point takes the sample's place as the one to beat.
        """
        x, admitted = self.observed.x, self.observed.admitted
        if admitted is None or self.ordinary or admitted.all():
            return None
        nearest = self.rules.snap(x.clamp(0, 1))
        moved = ~admitted & ~self.observed.failed & ((nearest - x).abs() > 1e-7).any(-1)
        return (moved, nearest) if moved.any() else None

    @property
    def _counted(self) -> Tensor:
        """The outputs [k, b, n] that set a limit: the stand-ins', while no sample is feasible."""
        found = self.observed.feasible.any(-1, keepdim=True)
        moves = any(part.moves for _, part in rows_of(self.goal, self.rules))
        if not moves or self.stand_ins is None or found.all():
            return self.observed.counted
        moved, nearest = self.stand_ins
        return self.model.predict_median(nearest).where(moved & ~found, self.observed.counted)

    def limits_with(self, draws: Tensor) -> OutputLimits:
        """The limits [k, s, 1] of one seed, were each of s `draws` [k, s, m] among its results."""
        told, feasible = self._counted.expand(-1, draws.shape[1], -1), self.constraints.holds(draws)
        y = torch.cat([told, draws.where(feasible, torch.nan)], -1)
        return self._feasible_within(self._goal_limits_of(y))

    def _goal_limits_of(self, y: Tensor) -> OutputLimits:
        # A warp has a slope of 1 at a limit, so the latent noise is the noise there.
        y = y if self.warp is None else self.warp.inverse(y)
        return OutputLimits.of(self.goal, self.rules, y, lambda: self.model.latent.noise_std)

    def _feasible_within(self, limits: OutputLimits) -> OutputLimits:
        limits = limits.within(self.rules.modelled)
        return limits if self.warp is None else OutputLimits(*map(self.warp.__call__, limits))

    @cached_property
    def loo(self) -> Prediction:
        """The error [k, b, n] and std of each sample as the others predict it; 0 if unknown."""
        mean, std = self.model.in_cube.loo(strict=False)
        told = self.observed.outputs if self.is_final is None else self.model.results
        return Prediction((mean - told).nan_to_num(0, 0, 0), std.nan_to_num(0, 0))

    @property
    def windowed(self) -> bool:
        """Whether the model has a moving window, and so takes a factorisation for every point."""
        return self.model.window is not None

    def loo_at(self, rows: Tensor) -> Prediction:
        """`loo` [k, b, m] for the samples `rows` [b, m] alone."""
        if not self.windowed:
            return Prediction(*(field.take_along_dim(rows[None], -1) for field in self.loo))
        mean, std = self.model.in_cube.loo(strict=False, rows=rows)
        error = mean - self.observed.outputs.take_along_dim(rows[None], -1)
        return Prediction(error.nan_to_num(0, 0, 0), std.nan_to_num(0, 0))

    def loo_errors_at(self, rows: Tensor) -> Tensor:
        """The errors of `loo_at` alone, which take less work."""
        if self.is_final is not None:
            return self.loo_at(rows).mean
        mean = self.model.unwarp(self.model.latent.loo(strict=False, rows=rows).mean)
        return (mean - self.observed.outputs.take_along_dim(rows[None], -1)).nan_to_num(0, 0, 0)

    @cached_property
    def checked(self) -> tuple[Tensor, Prediction]:
        """Rows [b, m] of samples, which are all unless there is a window, and their `loo`."""
        usable = self.y.isfinite()
        rows = rows_to_check(usable, CHECKED if self.windowed else usable.shape[-1])
        return rows, self.loo_at(rows)

    @cached_property
    def lengthscale(self) -> Tensor:
        """The shortest lengthscales [b, 1, d] of any output; 1 if the model has none."""
        lengths, ones = self.model.lengthscale, torch.ones_like(self.observed.x[:, :1])
        if lengths is None:
            return ones
        # An output that never varied has only the default.
        lengths = lengths.where((self.ranges > 0) | self.flat[:, None], 1e3)
        return lengths.amin(0)[:, None] * ones

    @cached_property
    def relevance(self) -> Tensor:
        """Weights [b, 1, d] of the inputs in a distance: 1 up to three shortest lengthscales.

        Among many inputs, those that hardly matter would otherwise make all points equally far
        apart. They keep a weight of (6/d)^1.5, so up to six inputs all count in full.
        """
        if (x := self.observed.x).shape[-1] <= 6:
            return constant(1, x).expand(len(x), 1, x.shape[-1])
        weights = 3 * self.lengthscale.amin(-1, keepdim=True) / self.lengthscale
        return weights.clamp_min((6 / weights.shape[-1]) ** 1.5).clamp_max(1)

    @cached_property
    def taken(self) -> Tensor:
        """The samples and the pending points [b, n + p, d]."""
        return torch.cat([self.observed.x, self.pending], -2)

    @cached_property
    def task(self) -> Tensor:
        """The task [b, n + p] of each point that is `taken`."""
        if self.observed.task is None:
            return torch.zeros_like(self.taken[..., 0])
        last = torch.full_like(self.pending[..., 0], self.observed.tasks - 1)
        pending = last if self.pending_levels is None else self.pending_levels
        return torch.cat([self.observed.task, pending], -1)

    @cached_property
    def is_final(self) -> Tensor | None:
        """[b, n + p], true for the points of the last task; None if there is only one."""
        return None if self.observed.task is None else self.task == self.observed.tasks - 1

    @property
    def tagged_pending(self) -> Tensor:
        """The pending points [b, p, d + 1], with their task as the last column."""
        return torch.cat([self.pending, self.task[:, self.observed.x.shape[-2] :, None]], -1)

    @cached_property
    def spent(self) -> Tensor:
        """What must not be proposed again: `taken`, with other tasks' runs outside the cube."""
        return self.taken if self.is_final is None else self.taken - 2 * ~self.is_final[..., None]

    @cached_property
    def failed(self) -> Tensor | None:
        """[b, n], true where the run failed; None if none did."""
        failed = self.observed.failed
        return failed if not self.ordinary and failed.any() else None

    @cached_property
    def verdicts(self) -> Verdicts | None:
        """Which failed runs are accidents, and which crashes are believed; None if none failed."""
        if self.failed is None:
            return None
        if self.base is not None:
            return self.base.verdicts
        if self.given_verdicts is not None:
            return self.given_verdicts
        observed, verdicts = self.cache.get("verdicts", (None, None))
        if observed is not self.observed:  # the answers and the next step share one classifier
            verdicts = Verdicts.of(self.observed)
            self.cache["verdicts"] = (self.observed, verdicts)
        return verdicts

    @property
    def crashed(self) -> Tensor:
        """[b, n], true for the failed runs that no success at the same point has voided."""
        return self.observed.failed if self.verdicts is None else self.verdicts.crashed

    @property
    def crash_model(self) -> CrashModel | None:
        """The one model of where runs crash, which every answer uses; None if none did."""
        return None if self.verdicts is None else self.verdicts.model

    @property
    def crashes(self) -> Classifier | None:
        """The `crash_model`'s classifier, whose latent function is positive where runs pass."""
        return None if self.crash_model is None else self.crash_model.classifier

    def without_doubted_crashes(self) -> "Scene":
        """This step without the crashes that may be accidents. If there are none, it is itself."""
        if self.verdicts is None or self.verdicts.without_doubted is self.verdicts:
            return self
        base = self.base or self
        believed = self.verdicts.without_doubted
        return replace(base, fit=lambda: base.model, given_verdicts=believed)._seen(self.view)

    @cached_property
    def failure_classifier(self) -> FailureClassifier | None:
        """Where runs fail; None if none did. An output that is a flag counts for an optimum."""
        if self.base is not None:
            return self.base.failure_classifier
        with_flags = bool(self.rules.modelled and self.goal.senses)
        if not len(self.observed.x[0]) or (self.failed is None and not with_flags):
            return None
        return FailureClassifier.among(self.observed, self.rules, self.verdicts, with_flags)

    @cached_property
    def ranges(self) -> Tensor:
        """The range [k, b, 1] of each output: a scale for what counts as small."""
        y = self.observed.outputs
        high, low = y.nan_to_num(-torch.inf).amax(-1, True), y.nan_to_num(torch.inf).amin(-1, True)
        return (high - low).clamp_min(0)

    @property
    def y_range(self) -> Tensor:
        """The range [b, 1] of the goal's output."""
        return self.rules.target.of(self.ranges)

    @cached_property
    def flat(self) -> Tensor:
        """[b], true while none of the goal's outputs has varied."""
        return (self.rules.of_goal(self.ranges) == 0).all(0)[:, 0]

    def squares(self, errors: Tensor) -> Tensor:
        """`errors` [k, b, m] as squared shares [g, b, m] of the ranges of the goal's outputs.

        A complex output gives one row, for its modulus. One that never varied gives 0.
        """
        size, full = (self.rules.of_goal(field).square() for field in (errors, self.ranges))
        if self.groups is not None and (count := len({*self.groups})) < len(self.groups):
            group = torch.tensor(self.groups, device=size.device)
            size, full = (
                sums_by(group, f.movedim(0, -1), count).movedim(-1, 0) for f in (size, full)
            )
        return size / full.where(full > 0, torch.inf)

    def shortfall(self, outputs: Tensor) -> Tensor:
        """How far [b, m] the worst of `outputs` [k, b, m] is outside, as a share of its range."""
        shares = self.limits.excess(outputs) / self.ranges.clamp_min(1e-150)
        return shares.amax(0).nan_to_num(torch.inf, torch.inf)

    def by_output(self, values: Tensor) -> Tensor:
        """`values` [g, b, m] as `squares` gives them, again with a row for each complex part."""
        return values if self.groups is None or len(values) == 1 else values[[*self.groups]]

    def candidates(self, count: int) -> Tensor:
        """`count` random points [b, count, d] that obey the cheap constraints."""
        return self.allowed.fresh(count, self.spent, self.stream.fork("candidates"))

    def log_feasible(self, outputs: Prediction) -> Tensor:
        """log P [b, m] that the predicted `outputs` [k, b, m] obey their limits."""
        if not self.rules.modelled:
            return outputs.mean.new_zeros(outputs.mean.shape[1:])
        rows, ends = self.constraints.rows, self.constraints.ends
        return log_gpoi(*(field[rows] for field in (*outputs, *ends))).sum(0)

    def failure_excess(self, x: Tensor) -> Tensor:
        """[b, m], positive where a run at `x` [b, m, d] is too likely to fail."""
        return (
            torch.full_like(x[..., 0], -1)
            if self.failure_classifier is None
            else self.failure_classifier.failure_excess(x)
        )

    def promising(self, x: Tensor) -> Tensor:
        """[b, m], true for those of many points `x` that should succeed and be feasible."""
        safe = self.failure_excess(x) <= 0
        safe |= ~safe.any(-1, keepdim=True)
        if not self.rules.modelled:
            return safe
        chance = self.log_feasible(self.model.in_cube.predict(x)).where(safe, -torch.inf)
        # At least half as likely as the likeliest, and never so few that a batch has no room.
        enough = chance.topk(x.shape[-2] // 50).values[:, -1:]
        return safe & (chance >= enough.minimum(chance.amax(-1, keepdim=True) - 0.7))

    levels = property(lambda self: self.task, doc="Another name for `task`.")
    spread = property(lambda self: self.y_range, doc="Another name for `y_range`.")
    window = property(lambda self: self.limits, doc="Another name for `limits`.")
    kriging = property(lambda self: self.model, doc="Another name for `model`.")
