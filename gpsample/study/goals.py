"""Reading the goal that a user gives, which may be a short form such as "band:20:30"."""

from collections.abc import Sequence
from typing import TypeAlias

from gpsample import registry
from gpsample.core import InputError, options
from gpsample.engine.goal import Goal

GoalLike: TypeAlias = Goal | str | Sequence[Goal | str]


def as_goal(goal: GoalLike) -> Goal:
    """Return the goal itself, or the one that a short form or a list of goals stands for."""
    if isinstance(goal, str):
        return _read(goal)
    if isinstance(goal, list | tuple):
        return as_goal(goal[0]) if len(goal) == 1 else registry.DEFAULTS["several goals"](goal)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be a goal such as Band(20, 30) or 'band:20:30', not {goal!r}.")
    return goal


def _read(text: str) -> Goal:
    """The goal of a short form. It is a name with arguments, or several of those joined by "&"."""
    name = options.name_in(text)
    if name in registry.READERS:
        goal = registry.READERS[name](text)
        if goal is not None:
            return goal
    if "&" in text:
        return as_goal(text.split("&"))
    return options.build(text, registry.GOALS, "goal")
