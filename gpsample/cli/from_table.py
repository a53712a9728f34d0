"""How a table becomes a study. Commands import this when they run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpsample.cli.common import say
from gpsample.cli.sheets import Columns
from gpsample.core import InputError
from gpsample.question import formulas
from gpsample.question.constraints import Constraint, read_constraint
from gpsample.question.goals import Approximate, as_goal
from gpsample.study.study import Study
from gpsample.tables import Runs, Table
from gpsample.tables.columns import names
from gpsample.tables.points import points_of
from gpsample.tables.relations import relations


def study_of(
    table: Table,
    columns: Columns,
    goal: str,
    limits: Sequence[str] | None,
    related: bool,
    fixed: Sequence[str] = (),
    library: Table | None = None,
    **settings: Any,
) -> tuple[Study, Runs]:
    """A study that has been told the table's runs. If `related`, it keeps to their equalities."""

    aim, inputs = as_goal(goal).renamed(table.find), names(table, columns.inputs or ())
    constraints = [_of_columns(read_constraint(text), table, inputs) for text in limits or ()]
    limited = [str(constraint.quantity) for constraint in constraints if not constraint.cheap]
    if not aim.outputs and (given := names(table, columns.output or ())):
        free = [name for name in given if name not in limited] or given
        aim = Approximate(output=free) if aim.learns_outputs else replace(aim, output=free[0])
    outputs = [*aim.outputs, *limited] if aim.outputs else []
    results = columns.results(table, outputs, fixed, library)
    for name in {*names(table, columns.log or ())} & {*results.y}:
        raise InputError(f"Only fit takes the logarithm of an output such as {name!r}.")
    if library is not None:
        settings["candidates"] = points_of(library, results.space, table.units, strict=False)
    elif related:
        constraints += _found(results, constraints)
    study = Study(results.space, aim, constraints=constraints, units=table.units, **settings)
    done = ~results.pending
    modelled = [name for name in results.noise if name in (*aim.outputs, *limited)]
    noise = results.noise.loc[done, modelled]
    slopes = {k: v[done] for k, v in results.gradients.items() if k in (*aim.outputs, *limited)}
    more: dict[str, Any] = {"noise": noise, "gradients": slopes or None}
    more["error"] = "The table gives no number."
    study.tell(results.x[done], results.y[done], **more)
    if results.pending.any():
        study.add_pending(results.x[results.pending])
    return study, results


def _of_columns(constraint: Constraint, table: Table, inputs: list[str]) -> Constraint:
    """A column's name alone is a result, unless it is among the `inputs`. The rest are rules."""
    text, (low, high) = str(constraint.quantity), constraint.limits
    column = table.match(text) or table.match(text.strip("'\"`"))
    if column and column not in inputs and low < high:
        return replace(constraint, quantity=column, cheap=False)
    if column is None and not any(map(table.match, formulas.names_in(text))):
        table.find(text)
    text = formulas.quoted(column) if column else formulas.renamed(text, table.find)
    return replace(constraint, quantity=text, cheap=True)


def _found(results: Runs, stated: list[Constraint]) -> list[Constraint]:
    """The equalities of the table, among the inputs that the user has stated none for."""
    equal = (str(c.quantity) for c in stated if c.cheap and c.equals is not None)
    tied = {name for text in equal for name in formulas.names_in(text)}
    found = relations(results.x.select_dtypes("number").drop(columns=[*tied], errors="ignore"))
    for text in found:
        say(f"Found the relation {text} in every row, and keeping to it; --no-relations does not.")
    return [*map(read_constraint, found)]
