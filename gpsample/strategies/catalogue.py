"""The strategies by name, and the default for each goal."""

from collections.abc import Callable

from gpsample import options
from gpsample.errors import InputError
from gpsample.goals import Goal
from gpsample.strategies.qor import Qor
from gpsample.strategies.scene import Strategy

STRATEGIES: dict[str, Callable[..., Strategy]] = {"qor": Qor}


def as_strategy(strategy: Strategy | str | None, goal: Goal) -> Strategy:
    """The strategy itself, the one that a short form names, or the default for `goal`."""
    chosen = "qor" if strategy is None else strategy
    if isinstance(chosen, str):
        chosen = options.build(chosen, STRATEGIES, "strategy")
    if not isinstance(chosen, Strategy):
        raise InputError(f"strategy must be a name such as 'qor' or a Strategy, not {strategy!r}.")
    if not isinstance(goal, chosen.serves):
        raise InputError(f"The strategy {strategy!r} cannot serve the goal {type(goal).__name__}.")
    return chosen
