"""gpsample as a generator of the gest-api standard, which Xopt, libEnsemble and optimas drive."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

try:
    from gest_api import Generator, vocs
except ImportError as error:
    raise ImportError("This needs the gest extra: pip install 'gpsample[gest]'.") from error

from gpsample import registry
from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.space.constraints import Constraint
from gpsample.space.inputs import Choice, Input, Integer, Real
from gpsample.study.goals import GoalLike
from gpsample.study.study import Study

__all__ = ["GpsampleGenerator"]

_NUMERIC_KINDS = "fiub"  # NumPy's letters for floats, signed and unsigned integers, and bools


class GpsampleGenerator(Generator):
    """A `Study` of `vocs`. It takes `Study`'s arguments, and `goal` overrides the objectives.

    Each cell of a field with an array's dtype is an input or output of its own, such as x[0].

    Args:
        batch: How many points `suggest` gives when it is not told.
    """

    def __init__(
        self, vocs: vocs.VOCS, goal: GoalLike | None = None, batch: int = 1, **settings: Any
    ) -> None:
        self.vocs = vocs
        self.batch = batch
        self._goal = goal
        super().__init__(vocs)
        space = {
            cell: _input(name, variable)
            for name, variable in vocs.variables.items()
            for cell in _cells(name, variable)
        }
        constraints = [
            _constraint(cell, limit)
            for name, limit in vocs.constraints.items()
            for cell in _cells(name, limit)
        ]
        constraints += settings.pop("constraints", [])
        goal = goal or _goal_of(vocs.objectives)
        self.study = Study(space, goal, constraints=constraints, **settings)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Return the next points, each with the variables and the constants by name."""
        count = self.batch if num_points is None else num_points
        if self.study._room(count) < count:
            raise InputError(f"The space has fewer than {count} points left.")
        return [self._fields_at(self.study.space.point(x)) for x in self.study.ask(count)]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take in evaluated points. One that lacks an output has failed."""
        if not results:
            return
        output_fields = {**self.vocs.objectives, **self.vocs.constraints}
        rows = [_flattened(row, {**self.vocs.variables, **output_fields}) for row in results]
        outputs = [*_cells_of_all(output_fields), *self.study.goal.outputs]
        y = [{name: row.get(name, math.nan) for name in outputs} for row in rows]
        self.study.tell(rows, y)

    def finalize(self) -> None:
        """Let another process write the study's file."""
        self.study.close()

    def _validate_vocs(self, vocs: vocs.VOCS) -> None:
        """Refuse objectives that make no goal. The standard's constructor calls this."""
        if self._goal is None:
            _goal_of(vocs.objectives)

    def _fields_at(self, point: dict[str, Any]) -> dict[str, Any]:
        """Return a `point` of the study as the standard has it, with the constants."""
        variables = self.vocs.variables
        values = {name: _typed(name, variable, point) for name, variable in variables.items()}
        return values | {name: constant.value for name, constant in self.vocs.constants.items()}


def _goal_of(objectives: dict[str, Any]) -> Goal:
    """Return the goal of exploring all the `objectives`, or of optimising them all."""
    explored = []
    maximized = []
    minimized = []
    for name, objective in objectives.items():
        if isinstance(objective, vocs.ExploreObjective):
            explored += _cells(name, objective)
        elif isinstance(objective, vocs.MaximizeObjective):
            maximized += _cells(name, objective)
        else:
            minimized += _cells(name, objective)
    optimised = minimized + maximized
    if bool(explored) == bool(optimised):
        raise InputError(
            "vocs must have objectives to optimise, or ones to explore; or give a goal."
        )
    if explored:
        return registry.goal_class("Approximate")(output=explored)
    if len(optimised) > 1:
        return registry.goal_class("Pareto")(minimize=minimized, maximize=maximized)
    return registry.goal_class("Maximize" if maximized else "Minimize")(optimised[0])


def _constraint(name: str, limit: Any) -> Constraint:
    if isinstance(limit, vocs.BoundsConstraint):
        low, high = limit.range
        return Constraint(name, low=low, high=high)
    if isinstance(limit, vocs.LessThanConstraint):
        return Constraint(name, high=limit.value)
    return Constraint(name, low=limit.value)


def _input(name: str, variable: Any) -> Input:
    """Return the input for a `variable`, or for each cell of one that is an array."""
    if isinstance(variable, vocs.DiscreteVariable):
        return _discrete_input(variable.values)
    if not all(math.isfinite(bound) for bound in variable.domain):
        raise InputError(
            f"The variable {name!r} needs finite bounds; contextual ones are not taken."
        )
    low, high = variable.domain
    dtype = _dtype(name, variable).base
    if dtype.kind not in _NUMERIC_KINDS:
        raise InputError(f"The variable {name!r} has a range, so its dtype cannot be {dtype}.")
    return Real(low, high) if dtype.kind == "f" else Integer(math.ceil(low), math.floor(high))


def _discrete_input(values: Iterable[Any]) -> Input:
    """Return an integer if the `values` are whole numbers with no gap, and otherwise a choice."""
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    # They come as a set, and may be of types that cannot be compared with each other.
    options = sorted(plain, key=lambda value: (type(value).__name__, value))
    are_whole = all(type(option) is int for option in options)
    if are_whole and options[-1] - options[0] < len(options):
        return Integer(options[0], options[-1])
    return Choice(options)


def _dtype(name: str, field: Any) -> np.dtype[Any]:
    """Return a field's type, as NumPy reads it: `int`, "int32" and `(float, (3,))` are types."""
    try:
        return np.dtype(float if field.dtype is None else field.dtype)
    except (TypeError, ValueError):
        raise InputError(f"The dtype of {name!r} is not one of NumPy's: {field.dtype!r}.") from None


def _cells(name: str, field: Any) -> list[str]:
    """Return the study's names for a field: its own, or for an array x[0], x[1] and so on."""
    shape = _dtype(name, field).shape
    return [f"{name}{list(index)}" for index in np.ndindex(shape)] if shape else [name]


def _cells_of_all(fields: dict[str, Any]) -> list[str]:
    return [cell for name, field in fields.items() for cell in _cells(name, field)]


def _typed(name: str, variable: Any, point: dict[str, Any]) -> Any:
    """Return the variable's value at `point`. Only an array or a narrow type is NumPy's."""
    dtype = _dtype(name, variable)
    if dtype.shape:
        cells = [point[cell] for cell in _cells(name, variable)]
        return np.array(cells, dtype.base).reshape(dtype.shape)
    is_python_type = variable.dtype in (None, int, float, "int", "float")
    if is_python_type or dtype.kind not in _NUMERIC_KINDS:
        return point[name]
    return dtype.type(point[name])


def _flattened(row: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """Return `row`, with an entry for each cell of its arrays."""
    flat = dict(row)
    for name, field in fields.items():
        shape = _dtype(name, field).shape
        if not shape or name not in row:
            continue
        if np.shape(row[name]) not in (shape, ()):  # one NaN may stand for a failed run
            raise InputError(f"{name} must have shape {shape}, not {np.shape(row[name])}.")
        values = np.broadcast_to(row[name], shape).ravel().tolist()
        flat.update(zip(_cells(name, field), values, strict=True))
    return flat
