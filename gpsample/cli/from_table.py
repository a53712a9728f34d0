"""How a table becomes a study. Commands import this when they run."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from gpsample.cli.roles import earlier_results, settled_runs
from gpsample.cli.row_per_run import by_run, with_curves
from gpsample.cli.table_constraints import found_relations, is_formula_of, stated_constraints
from gpsample.cli.table_options import Columns
from gpsample.cli.table_question import TableQuestion
from gpsample.core import InputError
from gpsample.engine.goal import Goal
from gpsample.io.tables import Roles, Runs, Table
from gpsample.io.tables.columns import names, own_columns
from gpsample.io.tables.curves import Curves
from gpsample.io.tables.points import points_of
from gpsample.outputs.derived import derived_by
from gpsample.space import formulas
from gpsample.space.constraints import Constraint
from gpsample.study.storage.arguments import stored_arguments
from gpsample.study.storage.previous import Previous
from gpsample.study.study import Study

_TABLES_OF_A_RUN = "samples.csv", "front.csv"  # which `gpsample run` writes beside study.sqlite


def study_of(
    table: Table, columns: Columns, question: TableQuestion, **settings: Any
) -> tuple[Study, Runs]:
    """Return a study of the `question` that has been told the `table`'s runs, and those runs.

    Args:
        settings: Further arguments of `Study`.
    """
    table, columns, curves = by_run(table, columns)
    derived = question.read_derived()
    goal = question.read_goal(table, columns, curves)
    goal, goal_columns = _in_names_of_table(goal, table, derived)
    roles, inherited = roles_of(table, columns, more_outputs=goal_columns, fixed=question.fixed)

    # A constraint on a derived number names no column, so the study reads it itself.
    on_derived = [text for text in question.constraints if _mentions(text, derived)]
    on_columns = [text for text in question.constraints if text not in on_derived]
    constraints = _with_inherited(table, stated_constraints(table, on_columns, roles), inherited)
    limited = [str(constraint.quantity) for constraint in constraints if not constraint.cheap]
    if not (goal.outputs or goal.ranked(limited)):
        goal = _with_default_output(goal, roles.outputs, limited=limited, derived=list(derived))

    library = question.library
    ruled = _columns_in_rules(table, constraints)
    runs = settled_runs(table, roles, limited=limited, ruled=ruled, library=library)
    for name in names(table, roles.log):
        if name in runs.y:
            raise InputError(f"Only fit takes the logarithm of an output such as {name!r}.")
    candidates = None
    if library is not None:
        candidates = points_of(library, runs.space, table.units, strict=False)
    elif question.keeps_relations:
        constraints += found_relations(runs, constraints)

    study = Study(
        question.with_scatter(table, runs.space),
        goal,
        constraints=[*constraints, *on_derived],
        units=table.units,
        failed=columns.failed,
        candidates=candidates,
        by_row=columns.by_row,
        derived=derived,
        joint=columns.groups,
        **settings,
    )
    _tell(study, runs, curves, modelled={*goal.outputs, *limited})
    return study, runs


def roles_of(
    table: Table, columns: Columns, more_outputs: Sequence[str] = (), fixed: Sequence[str] = ()
) -> tuple[Roles, list[Constraint]]:
    """Return the roles of the columns, and the constraints of any study that wrote the table."""
    outputs = list(dict.fromkeys([*names(table, columns.output or ()), *more_outputs]))
    if not outputs:
        raise InputError(f"Name the result with --output, from {', '.join(table.cells)}.")
    # Each option that is a role has that role's name.
    role_names = {field.name for field in fields(Roles)}
    stated = {
        name: given for name, given in asdict(columns).items() if given and name in role_names
    }
    roles = Roles(outputs, fixed=fixed, results_apart=columns.results is not None, **stated)

    study_file = Path(table.name).with_name("study.sqlite")
    if not columns.alone and Path(table.name).name in _TABLES_OF_A_RUN and study_file.is_file():
        study = Previous.read(study_file)
        if list(table.cells)[: study.space.dim] == study.space.names:
            return _roles_from_study(table, roles, study, study_file)
    if own_columns(table) and not roles.inputs:
        roles = _without_earlier_results(table, roles)
    return roles, []


def _roles_from_study(
    table: Table, roles: Roles, study: Previous, file: Path
) -> tuple[Roles, list[Constraint]]:
    """Return `roles` with the inputs of the `study` in `file`, and its constraints that apply."""
    table.remark(f"The inputs are those of {file}; --alone reads the table without it.")
    table.units |= study.stored.get("units", {})
    left_out = {*roles.outputs, *names(table, roles.ignore)}
    inputs = {name: entry for name, entry in study.space.inputs.items() if name not in left_out}
    # A goal is given so that the stored one, which may be the user's own, need not be rebuilt.
    arguments, _ = stored_arguments(file, {"goal": "min"})
    constraints = [constraint.within(study.space) for constraint in arguments["constraints"]]
    applicable = [
        constraint
        for constraint in constraints
        if constraint.cheap or constraint.quantity in table.cells
    ]
    return replace(roles, inputs=roles.inputs or list(inputs), known=inputs), applicable


def _without_earlier_results(table: Table, roles: Roles) -> Roles:
    """Return the `roles` for a study's table, which may have results before the named ones."""
    order = list(table.cells)
    first_output = min(order.index(name) for name in roles.outputs)
    leading = [name for name in order[:first_output] if set(table.cells[name]) != {""}]
    ignored = [*roles.ignore, *earlier_results(table, leading)]
    for name in order[len(leading) :]:
        if is_formula_of(name, leading):
            table.remark(f"{name!r} is the value of a rule; give its limit with --constraint.")
    return replace(roles, ignore=ignored)


def _in_names_of_table(
    goal: Goal, table: Table, derived: Collection[str]
) -> tuple[Goal, list[str]]:
    """Return the `goal` with its outputs spelled as the `table`'s columns, and those columns."""
    worked_out = {*derived, *derived_by(goal).functions}
    outputs = [name for name in goal.outputs if name not in worked_out]
    if not outputs:
        return goal, []
    columns = table.find_all(outputs)
    column_of = dict(zip(outputs, columns, strict=True))
    return goal.renamed(lambda name: column_of.get(name, name)), columns


def _with_default_output(
    goal: Goal, outputs: Sequence[str], *, limited: list[str], derived: list[str]
) -> Goal:
    """Return a `goal` that names no output, made to be about those that have no limit.

    Unless it learns them all, it takes the first, or rather the first derived number.
    """
    unlimited: Any = [name for name in outputs if name not in limited] or list(outputs)
    if goal.learns_outputs:
        return replace(goal, output=unlimited)
    return replace(goal, output=derived[0] if derived else unlimited[0])


def _mentions(text: str, quantities: Collection[str]) -> bool:
    return any(name in quantities for name in formulas.names_in(text))


def _with_inherited(
    table: Table, stated: list[Constraint], inherited: list[Constraint]
) -> list[Constraint]:
    """Return the `stated` constraints, and the `inherited` ones that are on other quantities."""
    overridden = {constraint.quantity for constraint in stated}
    remaining = [constraint for constraint in inherited if constraint.quantity not in overridden]
    for constraint in remaining:
        table.remark(f"Keeping to the study's constraint {constraint}; --alone does not.")
    return stated + remaining


def _columns_in_rules(table: Table, constraints: list[Constraint]) -> list[str]:
    rules = [str(constraint.quantity) for constraint in constraints if constraint.cheap]
    return [name for rule in rules for name in formulas.names_in(rule) if name in table.cells]


def _tell(study: Study, runs: Runs, curves: Curves, modelled: Collection[str]) -> None:
    """Tell the `study` of all the `runs`, with the noise and gradients of `modelled` outputs."""
    done = ~runs.pending
    noisy = [name for name in runs.noise if name in modelled]
    gradients = {name: rows[done] for name, rows in runs.gradients.items() if name in modelled}
    study.tell(
        runs.x[done],
        with_curves(runs.y[done], curves),
        error="The table gives no number.",
        noise=runs.noise.loc[done, noisy],
        gradients=gradients or None,
    )
    if runs.pending.any():
        study.add_pending(runs.x[runs.pending])
