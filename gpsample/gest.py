"""gpsample as a generator of the gest-api standard, which Xopt, libEnsemble and optimas drive."""

import math
from typing import Any

try:
    from gest_api import Generator, vocs
except ImportError as error:
    raise ImportError("This needs the gest extra: pip install 'gpsample[gest]'.") from error

from gpsample.core.errors import InputError
from gpsample.question.constraints import Constraint
from gpsample.question.goals import Approximate, Goal, GoalLike, Maximize, Minimize
from gpsample.question.inputs import Choice, Input, Integer, Real
from gpsample.study.study import Study

__all__ = ["GpsampleGenerator"]


class GpsampleGenerator(Generator):
    """A `Study` of `vocs`. It takes `Study`'s arguments, and `goal` overrides the objectives.

    Args:
        batch: How many points `suggest` gives when it is not told.
    """

    def __init__(
        self, vocs: vocs.VOCS, goal: GoalLike | None = None, batch: int = 1, **settings: Any
    ) -> None:
        self.vocs, self.batch, self._goal = vocs, batch, goal
        super().__init__(vocs)
        space = {name: _input(name, variable) for name, variable in vocs.variables.items()}
        limits = [_constraint(name, limit) for name, limit in vocs.constraints.items()]
        limits += settings.pop("constraints", [])
        self.study = Study(space, goal or _goal(vocs.objectives), constraints=limits, **settings)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """The next points, each with the variables and the constants by name."""
        count = self.batch if num_points is None else num_points
        if self.study.room(count) < count:
            raise InputError(f"The space has fewer than {count} points left.")
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [self.study.space.point(x) | constants for x in self.study.ask(count)]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take in evaluated points. One that lacks an output has failed."""
        if results:
            names = [*self.vocs.objectives, *self.vocs.constraints, *self.study.goal.outputs]
            outputs = [{name: row.get(name, math.nan) for name in names} for row in results]
            self.study.tell(results, outputs)

    def finalize(self) -> None:
        """Let another process write the study's file."""
        self.study.close()

    def _validate_vocs(self, vocs: vocs.VOCS) -> None:
        if self._goal is None:
            _goal(vocs.objectives)


def _goal(objectives: dict[str, Any]) -> Goal:
    if objectives and all(isinstance(kind, vocs.ExploreObjective) for kind in objectives.values()):
        return Approximate(output=[*objectives])
    if len(objectives) != 1:
        raise InputError("vocs must have one objective, or only ones to explore; or give a goal.")
    ((name, kind),) = objectives.items()
    return Maximize(name) if isinstance(kind, vocs.MaximizeObjective) else Minimize(name)


def _input(name: str, variable: Any) -> Input:
    if isinstance(variable, vocs.DiscreteVariable):
        values = sorted(variable.values, key=lambda value: (type(value).__name__, value))
        if all(type(value) is int for value in values) and values[-1] - values[0] < len(values):
            return Integer(values[0], values[-1])
        return Choice(values)
    if not all(map(math.isfinite, variable.domain)):
        raise InputError(
            f"The variable {name!r} needs finite bounds; contextual ones are not taken."
        )
    return (Integer if variable.dtype in (int, "int") else Real)(*variable.domain)


def _constraint(name: str, limit: Any) -> Constraint:
    if isinstance(limit, vocs.BoundsConstraint):
        return Constraint(name, *limit.range)
    below = isinstance(limit, vocs.LessThanConstraint)
    return Constraint(name, high=limit.value) if below else Constraint(name, low=limit.value)
