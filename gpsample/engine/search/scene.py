"""The state of one step, as a strategy sees it. The letters are those of `step`."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.data.limits import Limits
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.crashes import CrashModel
from gpsample.engine.optimize.domain import Domain
from gpsample.engine.search.failure_classifier import FailureClassifier
from gpsample.engine.search.output_limits import OutputLimits, rows_of
from gpsample.engine.search.step import Step
from gpsample.engine.search.verdicts import Verdicts
from gpsample.engine.search.views import View

_FAR = 1e3  # ranges of an output
_MOVED = 1e-7  # in the unit cube, which is more than rounding
_PROMISING_ODDS = 0.7  # about ln 2: a promising point is half as likely feasible as the likeliest
_PROMISING_ONE_IN = 50  # points is promising at the least, so that a batch has room


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene(Step):
    """One step of b independent studies: the goal, the samples, the model and the allowed points.

    A strategy may keep tensors [b, ...] in `memory`, which it gets back at the next step. Work that
    only saves time goes in `cache`, which may be dropped.
    """

    _view: View = field(default_factory=View)  # how it differs from the `base` scene
    _unwarped: "Scene | None" = None  # the same view in the outputs' own units, if this is latent
    _given_verdicts: Verdicts | None = None  # in place of those that the runs would get

    # Views. Each is made from the `base` scene, so their order makes no difference.

    def latent(self) -> "Scene":
        """Return this step with the outputs as the model has warped them, so exactly normal."""
        return self._viewed(self._view._replace(latent=True))

    def unwarped(self) -> "Scene":
        """Return this step with the outputs in their own units."""
        return self._unwarped or self

    def unwarped_loss(self, loss: Tensor) -> Tensor:
        """Return a `loss` [b, m] of this scene in the own units of the goal's output."""
        if self.warp is None:
            return loss
        latent_output = self.goal.loss(loss)  # an optimum's loss is its own inverse
        output = self.rules.target.of(self.warp.inverse(latent_output[None]))
        return self.goal.loss(output)

    def completed(self) -> "Scene":
        """Return this step with predictions for what partly measured runs did not give."""
        return self._viewed(self._view._replace(completed=True))

    def at_last_level(self) -> "Scene":
        """Return this step with the last task's prediction in place of other tasks' results."""
        return self._viewed(self._view._replace(at_target=True))

    def for_search(self, with_model: bool) -> "Scene":
        """Return this step as a strategy gets it.

        It is latent, unless the goal is a whole function, whose errors count in its own units.
        """
        latent = with_model and not self.goal.learns_outputs
        return self._viewed(View(completed=True, at_target=True, latent=latent))

    def within(self, held: Domain) -> "Scene":
        """Return this step with some inputs held. An optimum is then the best for those values."""
        base = self.base or self
        observed = base.observed
        if self.goal.senses:
            observed = observed.only(held.rules.at_held_values(observed.x))
        # What a strategy has cached is of the wider domain.
        return replace(base, observed=observed, allowed=held, cache={})._viewed(self._view)

    def without_unconfirmed_crashes(self) -> "Scene":
        """Return this step without the crashes that may be accidents; itself, if there are none."""
        if self.verdicts is None or self.verdicts.without_unconfirmed is self.verdicts:
            return self
        base = self.base or self
        believed = self.verdicts.without_unconfirmed
        return replace(base, fit=lambda: base.model, _given_verdicts=believed)._viewed(self._view)

    def _viewed(self, view: View) -> "Scene":
        """The `base` scene, as that `view` shows it."""
        base = self.base or self
        needed = view._replace(completed=view.completed and not base.ordinary)
        observed = needed.of(base.observed, base.rules, lambda: base.model)
        unwarped = replace(
            base,
            observed=observed,
            fit=lambda: base.model,
            _view=view._replace(latent=False),
            base=base,
        )
        warp = base.model.warp if view.latent else None
        if warp is None:
            return unwarped
        return replace(
            unwarped,
            observed=replace(observed, outputs=warp(observed.outputs), noise=None),
            fit=lambda: base.model.latent,
            _view=view,
            warp=warp,
            _unwarped=unwarped,
        )

    # Limits on the outputs

    @cached_property
    def constraints(self) -> Limits:
        """The constraints on the outputs. A warp keeps them in place, but for a goal's output."""
        limits = self.rules.modelled
        if self.warp is not None and self.rules.limits_goal:
            limits = limits.mapped(self.warp.__call__)
        if not limits or self.failure_classifier is None:
            return limits
        # `failure_excess` takes over from the limit of an output that only says pass or fail.
        return limits.widened(_FAR * self.ranges * self.failure_classifier.flags)

    @cached_property
    def goal_limits(self) -> OutputLimits:
        """The outputs that meet a region goal, in their own units, as far as the samples show."""
        return self._goal_limits_of(self._limit_setting_outputs)

    @cached_property
    def limits(self) -> OutputLimits:
        """The outputs that are within the `goal_limits` and feasible, in this scene's units."""
        return self._feasible_within(self.goal_limits)

    def limits_with(self, draws: Tensor) -> OutputLimits:
        """Return one seed's limits [k, s, 1], were each of `draws` [k, s, m] among its results."""
        results = self._limit_setting_outputs.expand(-1, draws.shape[1], -1)
        feasible_draws = draws.where(self.constraints.holds(draws), torch.nan)
        return self._feasible_within(self._goal_limits_of(torch.cat([results, feasible_draws], -1)))

    def shortfall(self, outputs: Tensor) -> Tensor:
        """Return how far [b, m] the worst of `outputs` [k, b, m] is outside, over its range."""
        shares = self.limits.excess(outputs) / self.ranges.clamp_min(1e-150)
        return shares.amax(0).nan_to_num(torch.inf, torch.inf)

    def log_feasible(self, outputs: Prediction) -> Tensor:
        """Return log P [b, m] that the predicted `outputs` [k, b, m] obey their constraints."""
        if not self.rules.modelled:
            return outputs.mean.new_zeros(outputs.mean.shape[1:])
        rows = self.constraints.rows
        low, high = self.constraints.ends
        return log_gpoi(outputs.mean[rows], outputs.std[rows], low[rows], high[rows]).sum(0)

    @cached_property
    def stand_ins(self) -> tuple[Tensor, Tensor] | None:
        """Which samples [b, n] break a bound or an exact rule, and the nearest that do not.

        What is predicted at such a point takes the sample's place as the one to beat.
        """
        x = self.observed.x
        admitted = self.observed.admitted
        if admitted is None or self.ordinary or admitted.all():
            return None
        nearest = self.rules.snap(x.clamp(0, 1))
        moved = ~admitted & self.observed.succeeded & ((nearest - x).abs() > _MOVED).any(-1)
        return (moved, nearest) if moved.any() else None

    @property
    def _limit_setting_outputs(self) -> Tensor:
        """The outputs [k, b, n] that set a limit: the stand-ins', while no sample is feasible."""
        counted = self.observed.counted
        has_feasible = self.observed.feasible.any(-1, keepdim=True)
        limits_move = any(part.moves for _, part in rows_of(self.goal, self.rules))
        if not limits_move or self.stand_ins is None or has_feasible.all():
            return counted
        moved, nearest = self.stand_ins
        return self.model.predict_median(nearest).where(moved & ~has_feasible, counted)

    def _goal_limits_of(self, y: Tensor) -> OutputLimits:
        if self.warp is not None:
            y = self.warp.inverse(y)
        # A warp has a slope of 1 at a limit, so the latent noise is the noise there.
        return OutputLimits.of(self.goal, self.rules, y, lambda: self.model.latent.noise_std)

    def _feasible_within(self, limits: OutputLimits) -> OutputLimits:
        limits = limits.within(self.rules.modelled)
        if self.warp is None:
            return limits
        return OutputLimits(self.warp(limits.low), self.warp(limits.high))

    # Failed runs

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
        if self._given_verdicts is not None:
            return self._given_verdicts
        # The answers and the next step share one classifier.
        observed, verdicts = self.cache.get("verdicts", (None, None))
        if observed is not self.observed:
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

    @cached_property
    def failure_classifier(self) -> FailureClassifier | None:
        """Where runs fail; None if none did. An output that is a flag counts for an optimum."""
        if self.base is not None:
            return self.base.failure_classifier
        with_flags = bool(self.rules.modelled and self.goal.senses)
        if self.observed.x.shape[-2] == 0 or (self.failed is None and not with_flags):
            return None
        return FailureClassifier.among(self.observed, self.rules, self.verdicts, with_flags)

    def failure_excess(self, x: Tensor) -> Tensor:
        """Return [b, m], positive where a run at `x` [b, m, d] is too likely to fail."""
        if self.failure_classifier is None:
            return torch.full_like(x[..., 0], -1)
        return self.failure_classifier.failure_excess(x)

    def promising(self, x: Tensor) -> Tensor:
        """Return [b, m], true for those of many points `x` that should succeed and be feasible."""
        safe = self.failure_excess(x) <= 0
        safe |= ~safe.any(-1, keepdim=True)
        if not self.rules.modelled:
            return safe
        log_chance = self.log_feasible(self.model.in_cube.predict(x)).where(safe, -torch.inf)
        near_likeliest = log_chance.amax(-1, keepdim=True) - _PROMISING_ODDS
        leaves_room = log_chance.topk(x.shape[-2] // _PROMISING_ONE_IN).values[:, -1:]
        return safe & (log_chance >= leaves_room.minimum(near_likeliest))
