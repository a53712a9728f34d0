"""The loop of a study: samples → model → strategy → points, for many seeds in lockstep."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.data.spread import extent_of
from gpsample.engine.goal import Goal
from gpsample.engine.loop.fit import Fit
from gpsample.engine.loop.progress import Progress
from gpsample.engine.models.surrogate import Surrogate
from gpsample.engine.optimize.domain import SAME, Domain
from gpsample.engine.search.fidelity import choose_levels
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.baselines import Fill
from gpsample.engine.strategies.direct import Direct
from gpsample_kernels import Stream

_PROBES = 256  # allowed points, which show how far each axis can vary


@dataclass(eq=False, kw_only=True)
class Sampler:
    """Proposes points for the `seeds` [b]. The caller keeps the samples.

    Its settings never change. A step replaces `progress` as a whole, and the rest only saves time.

    Attributes:
        surrogate: With its settings for the unit cube.
        refit: Hyperparameters are searched for in every `refit`-th model; None goes by growth.
        budget: How many runs there will be in all, while the caller knows that.
    """

    goal: Goal
    strategy: Strategy
    surrogate: Surrogate
    allowed: Domain
    seeds: Tensor
    refit: int | None = None
    budget: int | None = None
    progress: Progress = field(default_factory=Progress)
    _strategy_cache: dict[str, Any] = field(default_factory=dict, init=False)
    _latest_fit: Fit | None = field(default=None, init=False)

    @property
    def rules(self) -> Rules:
        """The question's quantities and constraints."""
        return self.allowed.rules

    @cached_property
    def stream(self) -> Stream:
        """The seeds' random numbers."""
        return Stream.from_seeds(self.seeds)

    @cached_property
    def widths(self) -> Tensor:
        """How far [b, d] each axis can vary, for which rules or candidates may leave less room."""
        usual = self.rules.space.widths(self.seeds.double()).expand(len(self.seeds), -1)
        if not (self.rules.has_cheap_constraints or self.allowed.is_listed):
            return usual
        with computing():
            extent = extent_of(self.allowed.sample(_PROBES, self.stream.fork("widths")))
        return extent.where(extent > SAME, usual).minimum(usual)

    def propose(
        self,
        observed: Observed,
        pending: Tensor,
        count: int,
        fill: bool = False,
        held: Domain | None = None,
        pending_levels: Tensor | None = None,
    ) -> Tensor:
        """Return `count` new points [b, count, d], and advance the `progress`.

        Args:
            pending: The points [b, p, d] that are still being run.
            fill: Whether only to fill the space, even if there are enough results for a model.
            held: A narrower domain to keep to, in which some inputs are held.
            pending_levels: The fidelity [b, p] of each pending point; by default the last.
        """
        fit = self.fit(observed)
        read_model = cache(lambda: fit.model)  # which also notes whether the strategy has read it
        scene = replace(self.scene(observed, pending, pending_levels), fit=read_model)
        if held is not None and held is not self.allowed:
            scene = scene.within(held)
        scene = self._for_strategy(scene, fit)
        strategy = self._strategy_for(observed, fill)

        with computing(_matrix_elements(observed)):
            uses_results = strategy.needs_results and not isinstance(strategy, Direct | Fill)
            view = scene.for_search(strategy.needs_model) if uses_results else scene
            points = strategy.propose(view, count)
            points = scene.allowed.runnable(points, scene.spent, scene.stream)

        if read_model.cache_info().currsize:
            self.adopt(observed)
        chosen = 0 if isinstance(strategy, Fill) else count
        self.progress = self.progress._replace(
            steps=self.progress.steps + 1,
            iterations=self.progress.iterations + chosen,
            memory=scene.memory,
        )
        return points

    def levels_for(
        self,
        x: Tensor,
        observed: Observed,
        pending: Tensor,
        pending_levels: Tensor | None = None,
        left: Tensor | None = None,
    ) -> Tensor:
        """Return the fidelity [b, q] for the proposals `x`, given the cost [b] that is `left`."""
        if observed.task is None or not self.strategy.needs_results or self.rules.all_cheap:
            return torch.full_like(x[..., 0], observed.tasks - 1)
        has_model = self.fit(observed).done
        if has_model:
            self.adopt(observed)
        with computing(_matrix_elements(observed)):
            scene = self.scene(observed, pending, pending_levels)
            return choose_levels(scene, x, left=left, with_model=has_model)

    def scene(
        self, observed: Observed, pending: Tensor, pending_levels: Tensor | None = None
    ) -> Scene:
        """Return what the strategy would see now. Looking at it never changes a later proposal."""
        fit = self.fit(observed)
        return Scene(
            goal=self.goal,
            observed=fit.screened,
            pending=pending,
            pending_levels=pending_levels,
            allowed=self.allowed,
            fit=lambda: fit.model,
            seeds=self.seeds,
            stream=self.stream.fork(self.progress.steps),
            lasting=self.stream.fork("lasting"),
            iteration=self.progress.iterations,
            budget=self.budget,
            memory=dict(self.progress.memory),
            cache=self._strategy_cache,
            groups=self.rules.outputs.groups,
        )

    def earlier(self, observed: Observed, count: int) -> Scene:
        """Return the `scene` of the first `count` samples, with the hyperparameters of them all."""
        schedule = self.fit(observed).next_schedule._replace(refit_at=count, restart_at=count + 1)
        past = replace(self, refit=None, progress=self.progress._replace(schedule=schedule))
        return past.scene(observed.first(count), observed.x[:, :0])

    def fit(self, observed: Observed) -> Fit:
        """Return the models of `observed`, which are fitted once, and only if they are read."""
        last = self._latest_fit
        if last is not None and last.observed is observed:
            return last
        told_of_window = last is not None and (
            last.quiet or (last.done and last.model.window is not None)
        )
        self._latest_fit = Fit(
            goal=self.goal,
            rules=self.rules,
            surrogate=self.surrogate,
            observed=observed,
            schedule=self.progress.schedule,
            refit=self.refit,
            growth=self.strategy.refit_growth,
            quiet=told_of_window,
            widths=self.widths,
        )
        return self._latest_fit

    def adopt(self, observed: Observed) -> None:
        """Make the model of `observed` the one that later fits start from."""
        self.progress = self.progress._replace(schedule=self.fit(observed).next_schedule)

    def can_model(self, observed: Observed) -> bool:
        """Return whether there are enough samples for a model to say anything."""
        return observed.x.shape[-2] >= max(2, self.surrogate.fewest_samples(self.allowed.dim))

    def _strategy_for(self, observed: Observed, fill: bool) -> Strategy:
        """The strategy of this step, which is another while there is nothing for a model to do."""
        if self.rules.all_cheap:
            return Direct()
        if self.strategy.needs_results and (fill or not self.can_model(observed)):
            return Fill()
        return self.strategy

    def _for_strategy(self, scene: Scene, fit: Fit) -> Scene:
        """The scene in which a step searches. A subclass may show the strategy other outputs."""
        return scene


def _matrix_elements(observed: Observed) -> int:
    """The size of all the correlation matrices together, by which threads are chosen."""
    return observed.outputs.numel() * observed.x.shape[-2]
