"""gpsample as a generator of the gest-api standard, which Xopt, libEnsemble and optimas drive."""

import math
from typing import Any

import numpy as np

try:
    from gest_api import Generator, vocs
except ImportError as error:
    raise ImportError("This needs the gest extra: pip install 'gpsample[gest]'.") from error

from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.goals.approximation.goal import Approximate
from gpsample.goals.optimum.goal import Maximize, Minimize
from gpsample.goals.pareto.goal import Pareto
from gpsample.space.constraints import Constraint
from gpsample.space.inputs import Choice, Input, Integer, Real
from gpsample.study.goals import GoalLike
from gpsample.study.study import Study

__all__ = ["GpsampleGenerator"]


class GpsampleGenerator(Generator):
    """A `Study` of `vocs`. It takes `Study`'s arguments, and `goal` overrides the objectives.

    Each cell of a field with an array's dtype is an input or output of its own, such as x[0].

    Args:
        batch: How many points `suggest` gives when it is not told.
    """

    def __init__(
        self, vocs: vocs.VOCS, goal: GoalLike | None = None, batch: int = 1, **settings: Any
    ) -> None:
        self.vocs, self.batch, self._goal = vocs, batch, goal
        super().__init__(vocs)
        space = {c: _input(k, v) for k, v in vocs.variables.items() for c in _cells(k, v)}
        limits = [_constraint(c, v) for k, v in vocs.constraints.items() for c in _cells(k, v)]
        limits += settings.pop("constraints", [])
        self.study = Study(space, goal or _goal(vocs.objectives), constraints=limits, **settings)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """The next points, each with the variables and the constants by name."""
        count = self.batch if num_points is None else num_points
        if self.study._room(count) < count:
            raise InputError(f"The space has fewer than {count} points left.")
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        points, variables = map(self.study.space.point, self.study.ask(count)), self.vocs.variables
        return [{k: _typed(k, v, p) for k, v in variables.items()} | constants for p in points]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take in evaluated points. One that lacks an output has failed."""
        if results:
            wanted = {**self.vocs.objectives, **self.vocs.constraints}
            names = [cell for name, field in wanted.items() for cell in _cells(name, field)]
            rows = [_flattened(row, {**self.vocs.variables, **wanted}) for row in results]
            names += self.study.goal.outputs
            self.study.tell(rows, [{k: row.get(k, math.nan) for k in names} for row in rows])

    def finalize(self) -> None:
        """Let another process write the study's file."""
        self.study.close()

    def _validate_vocs(self, vocs: vocs.VOCS) -> None:
        if self._goal is None:
            _goal(vocs.objectives)


def _goal(objectives: dict[str, Any]) -> Goal:
    if objectives and all(isinstance(kind, vocs.ExploreObjective) for kind in objectives.values()):
        return Approximate(output=[cell for item in objectives.items() for cell in _cells(*item)])
    if not objectives or any(isinstance(k, vocs.ExploreObjective) for k in objectives.values()):
        raise InputError(
            "vocs must have objectives to optimise, or ones to explore; or give a goal."
        )
    sides: tuple[list[str], list[str]] = [], []
    for name, kind in objectives.items():
        sides[isinstance(kind, vocs.MaximizeObjective)].extend(_cells(name, kind))
    lowest, highest = sides
    if len(lowest) + len(highest) > 1:
        return Pareto(lowest, highest)
    return Maximize(highest[0]) if highest else Minimize(lowest[0])


def _input(name: str, variable: Any) -> Input:
    if isinstance(variable, vocs.DiscreteVariable):
        plain = (v.item() if isinstance(v, np.generic) else v for v in variable.values)
        values = sorted(plain, key=lambda value: (type(value).__name__, value))
        if all(type(value) is int for value in values) and values[-1] - values[0] < len(values):
            return Integer(values[0], values[-1])
        return Choice(values)
    if not all(map(math.isfinite, variable.domain)):
        raise InputError(
            f"The variable {name!r} needs finite bounds; contextual ones are not taken."
        )
    (low, high), dtype = variable.domain, _dtype(name, variable).base
    if dtype.kind not in "fiub":
        raise InputError(f"The variable {name!r} has a range, so its dtype cannot be {dtype}.")
    return Real(low, high) if dtype.kind == "f" else Integer(math.ceil(low), math.floor(high))


def _dtype(name: str, field: Any) -> np.dtype[Any]:
    """A field's type, as NumPy reads it: `int`, "int32" and `(float, (3,))` are all types."""
    try:
        return np.dtype(float if field.dtype is None else field.dtype)
    except (TypeError, ValueError):
        raise InputError(f"The dtype of {name!r} is not one of NumPy's: {field.dtype!r}.") from None


def _cells(name: str, field: Any) -> list[str]:
    """The study's names for a field: its own, or for an array x[0], x[1] and so on."""
    shape = _dtype(name, field).shape
    return [f"{name}{[*index]}" for index in np.ndindex(shape)] if shape else [name]


def _typed(name: str, variable: Any, point: dict[str, Any]) -> Any:
    """The variable's value at `point`. Only an array or a narrow type is NumPy's."""
    dtype = _dtype(name, variable)
    if dtype.shape:
        cells = [point[cell] for cell in _cells(name, variable)]
        return np.array(cells, dtype.base).reshape(dtype.shape)
    narrow = dtype.kind in "fiub" and variable.dtype not in (None, int, float, "int", "float")
    return dtype.type(point[name]) if narrow else point[name]


def _flattened(row: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """`row`, with an entry for each cell of its arrays."""
    flat = dict(row)
    for name, field in fields.items():
        if (shape := _dtype(name, field).shape) and name in row:
            if np.shape(row[name]) not in (shape, ()):  # one NaN may stand for a failed run
                raise InputError(f"{name} must have shape {shape}, not {np.shape(row[name])}.")
            values = np.broadcast_to(row[name], shape).ravel().tolist()
            flat |= zip(_cells(name, field), values, strict=True)
    return flat


def _constraint(name: str, limit: Any) -> Constraint:
    if isinstance(limit, vocs.BoundsConstraint):
        return Constraint(name, *limit.range)
    below = isinstance(limit, vocs.LessThanConstraint)
    return Constraint(name, high=limit.value) if below else Constraint(name, low=limit.value)
