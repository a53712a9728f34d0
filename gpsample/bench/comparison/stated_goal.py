"""A comparison's default goal, which is whatever each of its problems states."""

from dataclasses import dataclass

from torch import Tensor

from gpsample import registry
from gpsample.bench.problems.problem import Problem
from gpsample.engine.goal import Goal
from gpsample.study.goals import GoalLike, as_goal


@dataclass(frozen=True)
class StatedGoal(Goal):
    """Minimise all of a problem's objectives. It stands in until `on` is given that problem."""

    description = "Minimize{}"  # by which the folders of every release know it

    def loss(self, y: Tensor) -> Tensor:
        return y

    def on(self, problem: Problem) -> Goal:
        """Return the goal that `problem` states: its minimum, or the front of its objectives."""
        if not problem.objectives:
            return registry.goal_class("Minimize")()
        objectives = ["y", *problem.objectives]
        return registry.goal_class("Pareto")(objectives, reference=problem.reference)


def read_goal(given: GoalLike) -> Goal:
    """Return a comparison's goal. One that only says to minimise becomes the `StatedGoal`."""
    if given in ("min", "pareto"):
        return StatedGoal()
    goal = as_goal(given)
    minimize = registry.goal_classes().get("Minimize")
    if minimize is not None and goal == minimize():
        return StatedGoal()
    return goal
