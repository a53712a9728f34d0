"""A study's strategies by name: the engine's, those of the goals, and other libraries'."""

from collections.abc import Callable
from typing import Any, TypeAlias

from gpsample import registry
from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.engine.search.strategy import Strategy
from gpsample.engine.strategies.catalogue import BASELINES, CRITERIA, Maker, strategy_from
from gpsample.outputs.derived import Derived
from gpsample.study.optimisers.ask_tell import AskTell, asks_and_tells
from gpsample.study.optimisers.cma_es import cma_es
from gpsample.study.optimisers.optuna import is_sampler, optuna

StrategyLike: TypeAlias = Strategy | str | Callable[..., Any] | None

STRATEGIES: dict[str, Maker] = {**CRITERIA, **registry.STRATEGIES, **BASELINES}
OPTIMISERS: dict[str, Maker] = {"optuna": optuna, "cma-es": cma_es}  # of other libraries


def as_strategy(
    strategy: StrategyLike, goal: Goal, derived: Derived | None = None, scatters: bool = False
) -> Strategy:
    """Return the strategy for a short form, a criterion or an optimiser; by default the goal's."""
    chosen = _recognised(_default(goal, derived, scatters) if strategy is None else strategy)
    if chosen is None:
        raise InputError(
            f"strategy must be a name such as 'ei', a Strategy, a criterion or an object with ask "
            f"and tell, not {strategy!r}."
        )
    if not isinstance(goal, chosen.serves):
        suited = [name for name, make in STRATEGIES.items() if isinstance(goal, make().serves)]
        raise InputError(
            f"The strategy {strategy!r} cannot serve the goal {type(goal).__name__}; choose from "
            f"{', '.join(suited)}."
        )
    return chosen


def _default(goal: Goal, derived: Derived | None, scatters: bool) -> Any:
    """The strategy, or its short form, for a study that names none."""
    if scatters:
        return registry.DEFAULTS["strategy under scatter"]
    of_goal = goal.default_for(derived.functions if derived else ())
    return of_goal or registry.DEFAULTS["strategy for any goal"]


def _recognised(given: Any) -> Strategy | None:
    """The strategy that `given` stands for, which may be another library's; None if it is none."""
    is_ours = issubclass(given if isinstance(given, type) else type(given), Strategy)
    if not is_ours and is_sampler(given):
        return optuna(given)
    if not is_ours and asks_and_tells(given):
        return AskTell(given)
    return strategy_from(given, {**STRATEGIES, **OPTIMISERS})
