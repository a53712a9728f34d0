"""Assembling the engine's `Sampler` from the arguments of a study or a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from gpsample.core import InputError, computing, limits, options
from gpsample.engine.adapters.catalogue import as_surrogate
from gpsample.engine.goal import Goal
from gpsample.engine.gp.kriging import Branching, Kriging
from gpsample.engine.loop.fit import Fit
from gpsample.engine.loop.sampler import Sampler
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.outputs.components import in_components
from gpsample.outputs.derived import Derived
from gpsample.outputs.quantities import derived_quantities
from gpsample.outputs.reducing import Reducing
from gpsample.space.constraints import ConstraintsLike
from gpsample.space.domain import SpaceDomain
from gpsample.space.pool import Pool
from gpsample.space.rules import SpaceRules
from gpsample.space.space import Space
from gpsample.study.strategies import StrategyLike, as_strategy
from gpsample.transfer.informed import Informed
from gpsample.transfer.sources import Source
from gpsample_kernels import Stream


@dataclass(eq=False, kw_only=True)
class StudySampler(Sampler):
    """A `Sampler` over a `Space`, whose surrogate also takes curves and derived numbers.

    Attributes:
        informed: The surrogate within `surrogate`, if the study has related ones.
    """

    surrogate: Reducing
    allowed: SpaceDomain
    informed: Informed | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        goal: Goal,
        strategy: StrategyLike,
        constraints: ConstraintsLike,
        seeds: Tensor,
        *,
        surrogate: Any = None,
        refit: int | None = None,
        budget: int | None = None,
        candidates: Tensor | None = None,
        samples: Tensor | None = None,
        derived: Derived | None = None,
        sources: Sequence[Source] = (),
    ) -> "StudySampler":
        """Return the sampler for the arguments of a `Study`, on the device of `seeds` [b].

        Args:
            samples: Earlier runs [n, d]. The cube has an axis for all that they vary, fixed or not.
            derived: The user's derived numbers, to which the goal's are added.
            sources: The related studies.
        """
        limits.require_inputs(space.dim)
        chosen = as_strategy(strategy, goal, derived, scatters=bool(space.scattered))
        all_derived = (derived or Derived()).with_those_of(goal)
        with computing():
            rules = SpaceRules.of(
                constraints,
                goal,
                space,
                seeds.device,
                samples=samples,
                declared=derived_quantities(all_derived),
            )
            allowed = _domain(rules, candidates, seeds)
        chosen.check(rules)

        settings = _default_surrogate(goal, chosen) if surrogate is None else surrogate
        of_numbers = as_surrogate(settings).for_unit_cube(rules.space)
        informed = Informed(of_numbers, sources, rules.space) if sources else None
        reducing = Reducing(informed or of_numbers, all_derived, rules.space)
        if space.fidelity is not None:
            reducing.check_levels()
        if goal.outputs:  # otherwise the first results name them
            reducing.check_outputs(rules.outputs.names, rules.outputs.goal)

        return cls(
            goal=goal,
            strategy=chosen,
            surrogate=reducing,
            allowed=allowed,
            informed=informed,
            seeds=seeds,
            refit=None if refit is None else options.whole(refit, "refit"),
            budget=budget,
        )

    @property
    def rules(self) -> SpaceRules:
        return self.allowed.rules

    @property
    def derived(self) -> Derived:
        """The user's derived numbers, and the goal's."""
        return self.surrogate.derived

    def naming(self, named: Sequence[str]) -> Self:
        """Return the sampler once the goal's outputs are known to be those `named`."""
        if tuple(named) == self.rules.named:
            return self
        sampler = replace(self, allowed=self.allowed.naming(named))
        sampler._strategy_cache = self._strategy_cache
        return sampler

    def check_gradients(self) -> None:
        """Refuse settings that cannot use gradients."""
        if self.rules.space.fidelity is not None:
            self.surrogate.check_levels(with_gradients=True)
        self.surrogate.check_gradients()

    def check_size(self, models: int, samples: int, gradients: bool) -> None:
        """Refuse so many `models`, if they could not be fitted to so many `samples`."""
        plain = not gradients and self.rules.space.fidelity is None
        window = self.surrogate.window_for(samples, self.allowed.dim, plain)
        limits.require_model(models, samples, self.seeds.device, exact=window is None)

    def _for_strategy(self, scene: Scene, fit: Fit) -> Scene:
        """A goal that learns whole curves is pursued on their principal components."""
        if self.goal.learns_outputs and fit.observed.sources and self.can_model(fit.observed):
            return in_components(scene, self.surrogate.reduction(fit.training_data))
        return scene


def _domain(rules: SpaceRules, candidates: Tensor | None, seeds: Tensor) -> SpaceDomain:
    """The points that may be proposed: all that the `rules` allow, or those of the `candidates`."""
    if candidates is None:
        return SpaceDomain(rules, Stream.from_seeds(seeds))
    if rules.scatter is not None:
        raise InputError("Inputs that scatter cannot keep to candidates; make those Levels.")
    return Pool(rules, candidates)


def _default_surrogate(goal: Goal, strategy: Strategy) -> Kriging:
    """The model of a study that names none."""
    if goal.learns_outputs:
        kriging = Kriging("any", nugget="evident", robust=True, window="auto")
    else:
        kriging = Kriging(window="auto")
    if strategy.flexible:
        kriging = replace(kriging, kernel="flexible", warp="auto")
    return Branching(**vars(kriging)) if strategy.branches else kriging
