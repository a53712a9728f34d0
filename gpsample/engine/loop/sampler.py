"""The engine of a study: samples → model → strategy → points, for many seeds in lockstep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import InputError, computing, limits, options
from gpsample.engine.adapters.catalogue import as_surrogate
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.spread import extent_of, widths_of
from gpsample.engine.goal import Goal
from gpsample.engine.gp.kriging import Branching, Kriging
from gpsample.engine.loop.fit import Fit, Schedule
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import Surrogate
from gpsample.engine.optimize.domain import SAME, Domain
from gpsample.engine.search.fidelity import choose_levels
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.baselines import Fill
from gpsample.engine.strategies.direct import Direct
from gpsample.outputs.components import in_components
from gpsample.outputs.derived import Derived, require_plain
from gpsample.space.constraints import ConstraintsLike
from gpsample.space.discrete import without_repeats
from gpsample.space.pool import Pool
from gpsample.space.rules import Rules
from gpsample.space.space import Space
from gpsample.study.strategies import StrategyLike, as_strategy
from gpsample.transfer.informed import Informed
from gpsample.transfer.sources import Source
from gpsample_kernels import Stream

_FOR_LEARNING = Kriging("any", nugget="evident", robust=True, window="auto")
_PLAIN = Kriging(window="auto")
_FLEXIBLE: dict[str, Any] = {"kernel": "flexible", "warp": "auto"}
_PROBES = 256  # allowed points, which show how far each axis can vary


class Progress(NamedTuple):
    """All that later proposals depend on, beside the settings and the samples."""

    steps: int = 0
    iterations: int = 0  # the points that the strategy has chosen
    schedule: Schedule = Schedule()
    memory: Mapping[str, Tensor] = {}  # the strategy's own

    def stored(self) -> dict[str, NDArray[Any]]:
        """As arrays by name, for a study's file."""
        *counts, start = self.steps, self.iterations, *self.schedule
        tensors = {f"memory.{name}": value for name, value in self.memory.items()}
        tensors |= {} if start is None else start._asdict()
        arrays = {k: v.cpu().numpy() for k, v in tensors.items() if v is not None}
        return {"counts": np.array(counts, int)} | arrays

    @classmethod
    def read(cls, stored: Mapping[str, NDArray[Any]], device: torch.device) -> "Progress":
        """The inverse of `stored`."""
        steps, iterations, fits, refit_at, restart_at = stored["counts"].tolist()
        tensors = {name: torch.tensor(value, device=device) for name, value in stored.items()}
        warm = {name: tensors[name] for name in WarmStart._fields if name in tensors}
        schedule = Schedule(fits, refit_at, restart_at, WarmStart(**warm) if warm else None)
        memory = {k.removeprefix("memory."): v for k, v in tensors.items() if "memory." in k}
        return cls(steps, iterations, schedule, memory)


@dataclass(eq=False)
class Sampler:
    """Proposes points for the `seeds` [b]. The caller keeps the samples.

    Its settings never change. A step replaces `progress` as a whole, and the rest only saves time.

    Args:
        refit: Hyperparameters are searched for in every `refit`-th model; None goes by growth.
    """

    goal: Goal
    strategy: Strategy
    surrogate: Surrogate
    allowed: Domain
    seeds: Tensor
    refit: int | None = None
    progress: Progress = field(default_factory=Progress)
    _cache: dict[str, Any] = field(default_factory=dict, init=False)  # the strategy's
    _latest: Fit | None = field(default=None, init=False)

    @classmethod
    def of(
        cls,
        space: Space,
        goal: Goal,
        strategy: StrategyLike,
        constraints: ConstraintsLike,
        seeds: Tensor,
        surrogate: Any = None,
        refit: int | None = None,
        candidates: Tensor | None = None,
        samples: Tensor | None = None,
        derived: Derived | None = None,
        sources: Sequence[Source] = (),
    ) -> "Sampler":
        """The sampler for the arguments of a `Study`, on the device of `seeds` [b].

        Its cube has an axis for every input that the `samples` [n, d] vary, fixed or not.
        """
        limits.require_inputs(space.dim)
        chosen = as_strategy(strategy, goal, derived, bool(space.scattered))
        stream = Stream.from_seeds(seeds)
        with computing():
            rules = Rules.of(constraints, goal, space, seeds.device, samples, derived)
            allowed = Domain(rules, stream) if candidates is None else Pool(rules, candidates)
        if rules.derived:
            require_plain(space)
        if rules.scatter and candidates is not None:
            raise InputError("Inputs that scatter cannot keep to candidates; make those Levels.")
        chosen.check(rules)
        if surrogate is None:
            surrogate = _FOR_LEARNING if goal.learns_outputs else _PLAIN
            surrogate = replace(surrogate, **_FLEXIBLE) if chosen.flexible else surrogate
            surrogate = Branching(**vars(surrogate)) if chosen.branches else surrogate
        model = as_surrogate(surrogate).for_unit_cube(rules.space)
        model = Informed(model, sources, rules.space) if sources else model
        if space.fidelity is not None:
            model.check_levels()
        if goal.outputs and not rules.derived:  # otherwise the first results name them
            model.check_outputs(rules.outputs.names, rules.outputs.goal)
        refit = None if refit is None else options.whole(refit, "refit")
        return cls(goal, chosen, model, allowed, seeds, refit)

    @cached_property
    def stream(self) -> Stream:
        """The seeds' random numbers."""
        return Stream.from_seeds(self.seeds)

    @cached_property
    def widths(self) -> Tensor:
        """How far [b, d] each axis can vary, for which rules or candidates may leave less room."""
        rules, like = self.rules, self.seeds.double()
        usual = widths_of(rules.space, like).expand(len(like), -1)
        if not (rules.cheap or rules.exact or isinstance(self.allowed, Pool)):
            return usual
        with computing():
            extent = extent_of(self.allowed.sample(_PROBES, self.stream.fork("widths")))
        return extent.where(extent > SAME, usual).minimum(usual)

    @property
    def rules(self) -> Rules:
        """The question's quantities and constraints."""
        return self.allowed.rules

    @property
    def informed(self) -> Informed | None:
        """The surrogate, if it has related studies."""
        return cast(Informed, self.surrogate) if hasattr(self.surrogate, "sources") else None

    def naming(self, named: Sequence[str]) -> "Sampler":
        """The sampler once the goal's outputs are known to be those `named`."""
        if (*named,) == self.rules.named:
            return self
        sampler = replace(self, allowed=self.allowed.naming(named))
        sampler._cache = self._cache
        return sampler

    def propose(
        self,
        observed: Observed,
        pending: Tensor,
        count: int,
        fill: bool = False,
        held: Domain | None = None,
        pending_levels: Tensor | None = None,
    ) -> Tensor:
        """`count` new points [b, count, d]. With `fill`, they only fill the space.

        They keep to the narrower domain `held`, if there is one.
        """
        fit, strategy = self.fit(observed), self.strategy
        model = cache(lambda: fit.model)  # which also notes whether the strategy has read it
        scene = replace(self.scene(observed, pending, pending_levels), fit=model)
        if held is not None and held is not self.allowed:
            scene = scene.within(held)
        if self.goal.learns_outputs and fit.reduction is not None and self.can_model(observed):
            scene = in_components(scene, fit.reduction)
        if self.rules.all_cheap:
            strategy = Direct()
        elif strategy.needs_results and (fill or not self.can_model(observed)):
            strategy = Fill()
        size = observed.outputs.numel() * observed.x.shape[-2]
        with computing(size):
            informed = strategy.needs_results and not isinstance(strategy, Direct | Fill)
            seen = scene.for_search(strategy.needs_model) if informed else scene
            points = strategy.propose(seen, count)
            allowed = scene.allowed
            if scene.rules.subspace is not None and not isinstance(allowed, Pool):
                points = allowed.or_else(points, scene.candidates(count))  # whatever the strategy
            if scene.rules.space.snaps or isinstance(allowed, Pool):
                points = without_repeats(allowed, points, scene.spent, scene.stream)
        if model.cache_info().currsize:
            self.adopt(observed)
        steps, iterations, schedule, _ = self.progress
        iterations += 0 if isinstance(strategy, Fill) else count
        self.progress = Progress(steps + 1, iterations, schedule, scene.memory)
        return points

    def levels_for(
        self,
        x: Tensor,
        observed: Observed,
        pending: Tensor,
        pending_levels: Tensor | None = None,
        left: Tensor | None = None,
    ) -> Tensor:
        """The fidelity [b, q] for the proposals `x`, given the cost [b] that is `left`."""
        if observed.task is None or not self.strategy.needs_results or self.rules.all_cheap:
            return torch.full_like(x[..., 0], observed.tasks - 1)
        if fitted := self.fit(observed).done:
            self.adopt(observed)
        with computing(observed.outputs.numel() * observed.x.shape[-2]):
            return choose_levels(self.scene(observed, pending, pending_levels), x, left, fitted)

    def scene(
        self, observed: Observed, pending: Tensor, pending_levels: Tensor | None = None
    ) -> Scene:
        """What the strategy would see now. Looking at it never changes a later proposal."""
        fit, progress = self.fit(observed), self.progress
        streams = self.stream.fork(progress.steps), self.stream.fork("lasting")
        state = progress.iterations, dict(progress.memory), self._cache, self.rules.outputs.groups
        step = self.goal, fit.screened, pending, self.allowed, *streams, lambda: fit.model, *state
        return Scene(*step, seeds=self.seeds, pending_levels=pending_levels)

    def earlier(self, observed: Observed, count: int) -> Scene:
        """The `scene` of the first `count` samples, with the hyperparameters of them all."""
        schedule = self.fit(observed).after._replace(refit_at=count, restart_at=count + 1)
        past = replace(self, refit=None, progress=self.progress._replace(schedule=schedule))
        return past.scene(observed.first(count), observed.x[:, :0])

    def fit(self, observed: Observed) -> Fit:
        """The models of `observed`, which are fitted once, and only if they are read."""
        if (last := self._latest) is not None and last.observed is observed:
            return last
        quiet = last is not None and (last.quiet or (last.done and bool(last.model.window)))
        settings = self.goal, self.rules, self.surrogate, self.refit, self.strategy.refit_growth
        self._latest = Fit(*settings, observed, self.progress.schedule, quiet, self.widths)
        return self._latest

    def adopt(self, observed: Observed) -> None:
        """Make the model of `observed` the one that later fits start from."""
        self.progress = self.progress._replace(schedule=self.fit(observed).after)

    def can_model(self, observed: Observed) -> bool:
        """Whether there are enough samples for a model to say anything."""
        return observed.x.shape[-2] >= max(2, self.surrogate.fewest_samples(self.allowed.dim))

    def check_gradients(self) -> None:
        """Refuse settings that cannot use gradients."""
        if self.rules.derived:
            require_plain(self.rules.space, gradients=True)
        if self.rules.space.fidelity is not None:
            self.surrogate.check_levels(with_gradients=True)
        self.surrogate.check_gradients()

    def check_size(self, models: int, samples: int, gradients: bool) -> None:
        """Refuse so many `models`, if they could not be fitted to so many `samples`."""
        plain = not gradients and self.rules.space.fidelity is None
        window = self.surrogate.window_for(samples, self.allowed.dim, plain)
        limits.require_model(models, samples, self.seeds.device, window is None)
