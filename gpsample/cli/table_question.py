"""What `suggest` and `report` ask of a table: a goal, with constraints and the like."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpsample import registry
from gpsample.cli.table_options import Columns
from gpsample.core import InputError, options
from gpsample.engine.goal import Goal
from gpsample.io.tables import Table, load_table
from gpsample.io.tables.columns import assignments, names
from gpsample.io.tables.curves import Curves
from gpsample.io.tables.measured import measurements_in
from gpsample.space.inputs import Input, Levels, Real
from gpsample.space.scatter.random_input import RandomInput
from gpsample.space.space import Space
from gpsample.study.goals import as_goal

# A colon that begins a distribution's KEY=VALUE, and so is not part of a column's name.
_BEFORE_PARAMETER = re.compile(r":(?=\w+=[^=]*(?:$|:))")


@dataclass(frozen=True)
class TableQuestion:
    """The options that state a question about a table, as the user wrote them.

    Attributes:
        keeps_relations: Whether designs keep to the linear equalities that every row obeys.
        fixed: Each is NAME=VALUE.
        library: The only designs that may be run.
        derived: Each is NAME=FORMULA.
        measured: The file of data that the goal match is to match.
        scatter: Each is NAME=STD for a tolerance, or NAME=norm:mean=5:std=1 for a random input.
    """

    goal: str
    constraints: Sequence[str] = ()
    keeps_relations: bool = True
    fixed: Sequence[str] = ()
    library: Table | None = None
    derived: Sequence[str] = ()
    measured: str | None = None
    scatter: Sequence[str] = ()

    def read_derived(self) -> dict[str, str]:
        """Return the formula of each derived number, by its name."""
        formulas = {}
        for text in self.derived:
            name, equals, formula = text.partition("=")
            if not equals:
                raise InputError(f"--derived must look like 'peak=max(V)', not {text!r}.")
            formulas[name.strip()] = formula
        return formulas

    def read_goal(self, table: Table, columns: Columns, curves: Curves) -> Goal:
        """Return the goal. Any measurements are matched to the `table`'s outputs and units."""
        if self.measured is None:
            return as_goal(self.goal)
        if self.goal != "match":
            raise InputError(f"--measured is for the goal match, not {self.goal}.")
        measured = load_table(self.measured)
        outputs = names(table, columns.output or ())
        data, noise = measurements_in(measured, outputs, list(curves), columns.axis, table.units)
        table.remarks += measured.remarks
        return registry.goal_class("Match")(data, noise)

    def with_scatter(self, table: Table, space: Space) -> Space:
        """Return the `space` of the `table`, in which the inputs scatter as stated."""
        changed: dict[str, Input] = {}
        for statement in self.scatter:
            head, *parameters = _BEFORE_PARAMETER.split(statement)
            ((name, value),) = assignments(table, [head], "--scatter", "NAME=STD").items()
            entry = space.inputs.get(name)
            if not isinstance(entry, Real | Levels):
                raise InputError(f"--scatter is for an input of numbers, and {name!r} is none.")
            if value[:1].isalpha():
                changed[name] = RandomInput(value, **_read_parameters(parameters))
            else:
                changed[name] = replace(entry, std=options.literal(value))
        return space.with_inputs(changed)


def _read_parameters(texts: list[str]) -> dict[str, Any]:
    """Return the value of each KEY=VALUE by its key."""
    parts = [text.partition("=") for text in texts]
    return {key: options.literal(value) for key, _, value in parts}
