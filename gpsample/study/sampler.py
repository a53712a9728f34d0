"""The engine of a study: samples → model → strategy → points, for many seeds in lockstep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import limits, options
from gpsample.core.arrays import computing
from gpsample.core.errors import InputError, warn
from gpsample.models.catalogue import as_surrogate
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.kriging.optimiser import StartError, WarmStart
from gpsample.models.kriging.settings import Kriging
from gpsample.models.kriging.window import window_notice
from gpsample.models.surrogate import Model, Surrogate
from gpsample.question.constraints import ConstraintsLike
from gpsample.question.goals import Approximate, Goal
from gpsample.question.rules import Rules
from gpsample.question.space import Space
from gpsample.search.discrete import without_repeats
from gpsample.search.domain import Domain
from gpsample.search.focus import fit_options, without_penalties
from gpsample.search.levels import choose_levels
from gpsample.search.observed import Observed
from gpsample.search.pool import Pool
from gpsample.search.scene import Scene
from gpsample.search.strategy import Strategy
from gpsample.strategies.approximation.fill import Fill
from gpsample.strategies.catalogue import StrategyLike, as_strategy
from gpsample.strategies.optimum.direct import Direct
from gpsample_kernels.streams import Stream

_RESTART_GROWTH = 1.25  # of the samples, after which fresh starts and the other kernels are tried
_FOR_LEARNING = Kriging("any", nugget="evident", robust=True, window="auto")
_PLAIN = Kriging(window="auto")
_FLEXIBLE: dict[str, Any] = {"kernel": "flexible", "warp": "auto"}


@dataclass(eq=False)
class Sampler:
    """Proposes points for the `seeds` [b]. The caller keeps the samples.

    Args:
        refit: Hyperparameters are searched for in every `refit`-th model; None goes by growth.
    """

    goal: Goal
    strategy: Strategy
    surrogate: Surrogate
    allowed: Domain
    seeds: Tensor
    refit: int | None = None
    steps: int = field(default=0, init=False)
    iterations: int = field(default=0, init=False)
    groups: tuple[int, ...] | None = field(default=None, init=False)  # see Scene
    _memory: dict[str, Tensor] = field(default_factory=dict, init=False)
    _cache: dict[str, Any] = field(default_factory=dict, init=False)
    _fits: int = field(default=0, init=False)
    _refit_at: float = field(default=0, init=False)
    _restart_at: float = field(default=0, init=False)
    _used: Model | WarmStart | None = field(default=None, init=False)
    _windowed: bool = field(default=False, init=False)
    _latest: tuple[Observed, Model] | None = field(default=None, init=False)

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
    ) -> "Sampler":
        """The sampler for the arguments of a `Study`, on the device of `seeds` [b].

        Its cube has an axis for every input that the `samples` [n, d] vary, fixed or not.
        """
        limits.require_inputs(space.dim)
        chosen, stream = as_strategy(strategy, goal), Stream.from_seeds(seeds)
        with computing():
            rules = Rules(constraints, goal, space, seeds.device, samples)
            allowed = Domain(rules, stream) if candidates is None else Pool(rules, candidates)
        chosen.check(rules)
        if surrogate is None:
            surrogate = _FOR_LEARNING if isinstance(goal, Approximate) else _PLAIN
            surrogate = replace(surrogate, **_FLEXIBLE) if chosen.flexible else surrogate
        model = as_surrogate(surrogate).for_unit_cube(rules.space)
        if space.fidelity is not None:
            _kriging(model, "A Fidelity needs").check_levels()
        refit = None if refit is None else options.whole(refit, "refit")
        return cls(goal, chosen, model, allowed, seeds, refit)

    @cached_property
    def stream(self) -> Stream:
        """The seeds' random numbers."""
        return Stream.from_seeds(self.seeds)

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
        scene, strategy = self.scene(observed, pending, pending_levels), self.strategy
        if held is not None and held is not self.allowed:
            scene = scene.within(held)
        if self.allowed.rules.all_cheap:
            strategy = Direct()
        elif strategy.needs_results and (fill or not self.can_model(observed)):
            strategy = Fill()
        with computing(observed.outputs.numel() * observed.x.shape[-2]):
            informed = strategy.needs_results and not isinstance(strategy, Direct | Fill)
            seen = scene.for_search(strategy.needs_model) if informed else scene
            points = strategy.propose(seen, count)
            allowed = scene.allowed
            if scene.rules.subspace is not None and not isinstance(allowed, Pool):
                points = allowed.or_else(points, scene.candidates(count))  # whatever the strategy
            if scene.rules.space.discrete or isinstance(allowed, Pool):
                points = without_repeats(allowed, points, scene.spent, scene.stream)
        if "model" in vars(scene):  # the strategy fitted one
            self.adopt(observed)
        self._memory, self.steps = scene.memory, self.steps + 1
        self.iterations += 0 if isinstance(strategy, Fill) else count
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
        rules = self.allowed.rules
        if observed.levels is None or not self.strategy.needs_results or rules.all_cheap:
            return torch.full_like(x[..., 0], len(rules.space.costs) - 1)
        with computing(observed.outputs.numel() * observed.x.shape[-2]):
            scene = self.scene(observed, pending, pending_levels)
            levels = choose_levels(scene, x, left, self.has_model(observed))
        if self.has_model(observed):
            self.adopt(observed)
        return levels

    def check_gradients(self) -> None:
        """Refuse settings that cannot use gradients."""
        settings = _kriging(self.surrogate, "Gradients need")
        if self.allowed.rules.space.fidelity is not None:
            settings.check_levels(with_gradients=True)
        settings.check_gradients()

    def adopt(self, observed: Observed) -> None:
        """Make the model of `observed` the one that later fits start from."""
        if (model := self.model(observed)) is self._used:
            return
        if self._optimises(n := observed.x.shape[-2]):
            # Where the model itself is the goal and samples are few, both come sooner.
            careful = 1 + n / 600 if isinstance(self.goal, Approximate) else math.inf
            self._refit_at = math.floor(n * min(self.strategy.refit_growth, careful**0.1))
            if n >= self._restart_at:
                self._restart_at = math.floor(n * min(_RESTART_GROWTH, careful))
        self._used, self._fits = model, self._fits + 1

    def scene(
        self, observed: Observed, pending: Tensor, pending_levels: Tensor | None = None
    ) -> Scene:
        """What the strategy would see now. Looking at it never changes a later proposal."""
        return Scene(
            self.goal,
            self._screened(observed),
            pending,
            self.allowed,
            self.stream.fork(self.steps),
            self.stream.fork("lasting"),
            lambda: self.model(observed),
            self.iterations,
            dict(self._memory),
            self._cache,
            self.groups,
            seeds=self.seeds,
            pending_levels=pending_levels,
        )

    def can_model(self, observed: Observed) -> bool:
        """Whether there are enough samples for a model to say anything."""
        return observed.x.shape[-2] >= max(2, self.surrogate.fewest_samples(self.allowed.dim))

    def has_model(self, observed: Observed) -> bool:
        """Whether the model of `observed` has been fitted already."""
        return self._latest is not None and self._latest[0] is observed

    def model(self, observed: Observed) -> Model:
        """The models [k, b] of `observed`, all fitted as one batch."""
        if self._latest is None or self._latest[0] is not observed:
            try:
                model = self._fit(self._screened(observed))
            except StartError:  # the last model had other parameters, as before any noise was known
                self._used, self._fits, self._refit_at, self._restart_at = None, 0, 0, 0
                model = self._fit(self._screened(observed))
            self._latest = observed, model
            self._note_window(model)
        return self._latest[1]

    def state(self) -> dict[str, NDArray[Any]]:
        """All that later proposals depend on, beside the settings and the samples."""
        counts = self.steps, self.iterations, self._fits, self._refit_at, self._restart_at
        tensors = {f"memory.{name}": value for name, value in self._memory.items()}
        warm = {name: getattr(self._used, name, None) for name in WarmStart._fields}
        tensors |= {name: value for name, value in warm.items() if value is not None}
        return {"counts": np.array(counts, int)} | {k: v.cpu().numpy() for k, v in tensors.items()}

    def restore(self, state: Mapping[str, NDArray[Any]], whole: bool) -> None:
        """Go on from `state`: from its count of steps alone, unless the settings are the same."""
        self.steps, *others = state["counts"].tolist()
        if whole:
            self.iterations, self._fits, self._refit_at, self._restart_at = others
            tensors = {k: torch.tensor(v, device=self.stream.key.device) for k, v in state.items()}
            self._memory = {k[7:]: v for k, v in tensors.items() if k.startswith("memory.")}
            if "optima" in state:
                self._used = WarmStart(
                    tensors["optima"], tensors["choice"], tensors.get("warp_choice")
                )

    def check_size(self, models: int, samples: int, gradients: bool) -> None:
        """Refuse so many `models`, if they could not be fitted to so many `samples`."""
        plain = not gradients and self.allowed.rules.space.fidelity is None
        settings, dim = self.surrogate, self.allowed.dim
        exact = not (isinstance(settings, Kriging) and settings.window_for(samples, dim, plain))
        limits.require_model(models, samples, self.seeds.device, exact)

    def _note_window(self, model: Model) -> None:
        """Say, once, that the model has taken a window which the user did not ask for."""
        if isinstance(model, KrigingModel) and model.window and not self._windowed:
            self._windowed = True
            if model.window != getattr(self.surrogate, "window", None):
                warn(window_notice(model.samples.y.shape[-1], model.window))

    @property
    def _warps(self) -> bool:
        return isinstance(self.surrogate, Kriging) and self.surrogate.warp is not None

    def _screened(self, observed: Observed) -> Observed:
        """The samples that the model gets. One that warps its outputs also leaves out penalties."""
        if not self._warps or observed.x.shape[-2] == 0:
            return observed
        if self._cache.get("screened", [None])[0] is not observed:
            kept = without_penalties(self.goal, self.allowed.rules, observed)
            self._cache["screened"] = observed, kept
        return self._cache["screened"][1]

    def _fit(self, observed: Observed) -> Model:
        usable, n = observed.outputs.isfinite(), observed.x.shape[-2]
        # A seed with too few results gets a flat model, which makes strategies fill the space.
        starved = usable.sum(-1, True) < self.surrogate.fewest_samples(self.allowed.dim)
        return self.surrogate.fit(
            observed.x,
            observed.outputs.where(~starved, 0),
            mask=usable | starved,
            start=self._used,
            optimize=self._optimises(n),
            restart=n >= self._restart_at,
            warn=False,
            **fit_options(self.surrogate, self.goal, self.allowed.rules, observed),
        )

    def _optimises(self, n: int) -> bool:
        return n > self._refit_at if self.refit is None else self._fits % self.refit == 0


def _kriging(surrogate: Surrogate, who: str) -> Kriging:
    if not isinstance(surrogate, Kriging):
        raise InputError(f"{who} a surrogate that is gs.Kriging; leave out surrogate=.")
    return surrogate
