"""How a table becomes a study. Commands import this when they run."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from gpsample.cli.roles import earlier_results, settled_runs
from gpsample.cli.shapes import by_run, formulas_of, match_of, with_curves, with_scatter
from gpsample.cli.sheets import Columns
from gpsample.cli.table_constraints import found_relations, is_formula_of, stated_constraints
from gpsample.core import InputError
from gpsample.goals.approximation.goal import Approximate
from gpsample.io.tables import Roles, Runs, Table
from gpsample.io.tables.columns import names, own_columns
from gpsample.io.tables.points import points_of
from gpsample.outputs.derived import derived_by
from gpsample.space import formulas
from gpsample.space.constraints import Constraint
from gpsample.study.goals import as_goal
from gpsample.study.storage.previous import Previous
from gpsample.study.storage.store import stored_arguments
from gpsample.study.study import Study

_OWN_FILES = ("samples.csv", "front.csv")


def study_of(
    table: Table,
    columns: Columns,
    goal: str,
    limits: Sequence[str] | None,
    relations: bool,
    fixed: Sequence[str] = (),
    library: Table | None = None,
    derived: Sequence[str] | None = None,
    measured: str | None = None,
    scatter: Sequence[str] | None = None,
    **settings: Any,
) -> tuple[Study, Runs]:
    """A study that has been told the table's runs. It may keep to their `relations`."""
    (table, columns, curves), own = by_run(table, columns), formulas_of(derived)
    if measured is not None and goal != "match":
        raise InputError(f"--measured is for the goal match, not {goal}.")
    aim = as_goal(goal) if measured is None else match_of(table, columns, curves, measured)
    told = [name for name in aim.outputs if name not in (*own, *derived_by(aim).functions)]
    if told:
        found = dict(zip(told, table.find_all(told), strict=True))
        aim = aim.renamed(lambda name: found.get(name, name))
    roles, inherited = roles_of(table, columns, table.find_all(told), fixed)
    on_derived = [text for text in limits or () if {*formulas.names_in(text)} & {*own}]
    constraints = stated_constraints(table, [t for t in limits or () if t not in on_derived], roles)
    stated = {constraint.quantity for constraint in constraints}
    for constraint in (own for own in inherited if own.quantity not in stated):
        table.remark(f"Keeping to the study's constraint {constraint}; --alone does not.")
        constraints.append(constraint)
    limited = [str(constraint.quantity) for constraint in constraints if not constraint.cheap]
    if not (aim.outputs or aim.ranked(limited)):
        free = [name for name in roles.outputs if name not in limited] or [*roles.outputs]
        first = next(iter(own), free[0])
        aim = Approximate(output=free) if aim.learns_outputs else replace(aim, output=first)
    ruled = [name for c in constraints if c.cheap for name in formulas.names_in(str(c.quantity))]
    ruled = [name for name in ruled if name in table.cells]
    results = settled_runs(table, roles, limited, ruled, library)
    for name in {*names(table, roles.log)} & {*results.y}:
        raise InputError(f"Only fit takes the logarithm of an output such as {name!r}.")
    if library is not None:
        settings["candidates"] = points_of(library, results.space, table.units, strict=False)
    elif relations:
        constraints += found_relations(results, constraints)
    settings |= {"constraints": [*constraints, *on_derived], "units": table.units}
    settings |= {"by_row": columns.by_row, "derived": own, "joint": columns.groups}
    settings["failed"] = columns.failed
    study, done = (
        Study(with_scatter(table, results.space, scatter or ()), aim, **settings),
        ~results.pending,
    )
    modelled = [name for name in results.noise if name in (*aim.outputs, *limited)]
    slopes = {k: v[done] for k, v in results.gradients.items() if k in (*aim.outputs, *limited)}
    more: dict[str, Any] = {"noise": results.noise.loc[done, modelled], "gradients": slopes or None}
    y = with_curves(results.y[done], curves)
    study.tell(results.x[done], y, error="The table gives no number.", **more)
    if results.pending.any():
        study.add_pending(results.x[results.pending])
    return study, results


def roles_of(
    table: Table, columns: Columns, more: Sequence[str] = (), fixed: Sequence[str] = ()
) -> tuple[Roles, list[Constraint]]:
    """The roles of the columns, with `more` outputs; and the constraints of the table's study."""
    given = {
        k: v for k, v in asdict(columns).items() if v and k in (*Roles.__annotations__, "output")
    }
    if not (outputs := [*dict.fromkeys([*names(table, given.pop("output", ())), *more])]):
        raise InputError(f"Name the result with --output, from {', '.join(table.cells)}.")
    roles = Roles(outputs, **given, fixed=fixed, results_apart=columns.results is not None)
    file = Path(table.name).with_name("study.sqlite")
    if not columns.alone and Path(table.name).name in _OWN_FILES and file.is_file():
        study = Previous.read(file)
        if [*table.cells][: study.space.dim] == study.space.names:
            table.remark(f"The inputs are those of {file}; --alone reads the table without it.")
            table.units |= study.stored.get("units", {})
            left_out = {*outputs, *names(table, roles.ignore)}
            known = {k: entry for k, entry in study.space.inputs.items() if k not in left_out}
            listed = stored_arguments(file, {"goal": "min"})[0]["constraints"]
            listed = [c.within(study.space) for c in listed]
            listed = [c for c in listed if c.cheap or c.quantity in table.cells]
            return replace(roles, inputs=roles.inputs or [*known], known=known), listed
    if own_columns(table) and not roles.inputs:
        order = [*table.cells]
        before = [n for n in order[: min(map(order.index, outputs))] if {*table.cells[n]} != {""}]
        roles = replace(roles, ignore=[*roles.ignore, *earlier_results(table, before)])
        for name in (name for name in order[len(before) :] if is_formula_of(name, before)):
            table.remark(f"{name!r} is the value of a rule; give its limit with --constraint.")
    return roles, []
