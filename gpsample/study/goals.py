"""The built-in goals, and their short forms such as "band:20:30"."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from gpsample.core import InputError, options
from gpsample.engine.goal import Goal
from gpsample.goals.approximation.goal import Approximate
from gpsample.goals.optimum.goal import Maximize, Minimize
from gpsample.goals.pareto.goal import Pareto, read_pareto
from gpsample.goals.region.goal import AllOf, Band, NearMaximum, NearMinimum
from gpsample.goals.reliability.goal import MaximizeYield, Reliability

GOALS: dict[str, Callable[..., Goal]] = {
    "band": Band,
    "near-min": NearMinimum,
    "near-max": NearMaximum,
    "min": Minimize,
    "max": Maximize,
    "approximate": Approximate,
    "pareto": Pareto,
    "reliability": Reliability,
    "yield": MaximizeYield,
}
GoalLike: TypeAlias = Goal | str | Sequence[Goal | str]


def as_goal(goal: GoalLike) -> Goal:
    """The goal itself, or the one that a short form such as "band:20:30" or a list stands for."""
    if isinstance(goal, str) and goal.partition(":")[0].strip().lower() == "pareto":
        return read_pareto(goal)
    if isinstance(goal, str) and options.name_in(goal) == "match":
        raise InputError("The goal match needs data: gs.Match(data), [measured] or --measured.")
    if isinstance(goal, str) and "&" not in goal:
        # The level of a quantile is no option of its own.
        if found := re.search(r"[:,]\s*over\s*=\s*(quantile:[^:,]*)", goal):
            return options.build(goal.replace(found[0], ""), GOALS, "goal", over=found[1])
        return options.build(goal, GOALS, "goal")
    if isinstance(goal, str | list | tuple):
        several: Any = goal.split("&") if isinstance(goal, str) else goal
        return as_goal(several[0]) if len(several) == 1 else AllOf(several)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be a goal such as Band(20, 30) or 'band:20:30', not {goal!r}.")
    return goal
