"""The constraints on a table: those that the user states, and the relations in its rows."""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace

from gpsample.cli.common import say
from gpsample.cli.roles import limited_inputs
from gpsample.core import InputError, numbers
from gpsample.io.tables import Roles, Runs, Table
from gpsample.io.tables.bookkeeping import declared, inputs_of
from gpsample.io.tables.columns import names, own_columns
from gpsample.io.tables.relations import relations
from gpsample.space import formulas
from gpsample.space.constraints import Constraint, read_constraint
from gpsample.space.logic import is_logic
from gpsample.space.statements import Statement

_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
}


def stated_constraints(table: Table, texts: Sequence[str], roles: Roles) -> list[Constraint]:
    """Return the constraints in `texts`, in the names of the `table`'s columns.

    A limit on a result's column is modelled, and any other is a rule on the inputs.
    """
    logic = [read_constraint(text) for text in texts if is_logic(text)]
    limits = [
        _on_flag(table, text) or read_constraint(text) for text in texts if not is_logic(text)
    ]
    inputs = declared(table, roles)
    quantities = [str(limit.quantity) for limit in limits]
    columns = [_column_of(table, roles, quantity) for quantity in quantities]
    rules = {
        quantity: formulas.renamed(quantity, table.find)
        for quantity, column in zip(quantities, columns, strict=True)
        if column is None
    }
    if not roles.inputs:
        limited = [column for column in dict.fromkeys(columns) if column]
        inputs += _further_inputs(table, roles, limited=limited, known_inputs=inputs)

    constraints = []
    for limit, quantity, column in zip(limits, quantities, columns, strict=True):
        low, high = limit.limits
        if column is None:
            constraints.append(replace(limit, quantity=rules[quantity], cheap=True))
        elif column not in inputs and low < high:  # a result cannot be held to one value
            constraints.append(replace(limit, quantity=column, cheap=False))
        else:
            constraints.append(replace(limit, quantity=formulas.quoted(column), cheap=True))
    return constraints + logic


def found_relations(runs: Runs, stated: list[Constraint]) -> list[Constraint]:
    """Return the equalities that all `runs` obey, among inputs that are in no `stated` one."""
    equalities = [rule for rule in stated if rule.cheap and rule.equals is not None]
    tied = {name for rule in equalities for name in formulas.names_in(str(rule.quantity))}
    numeric = runs.x.select_dtypes("number").dropna(axis=1)
    texts = relations(numeric.drop(columns=list(tied), errors="ignore"))
    for text in texts:
        say(f"Found the relation {text} in every row, and keeping to it; --no-relations does not.")
    return [read_constraint(text) for text in texts]


def is_formula_of(text: str, columns: list[str]) -> bool:
    """Return whether `text` is arithmetic over these `columns`, and not one name."""
    without_functions = re.sub(r"\w+\(", "(", text)
    used = formulas.names_in(without_functions)
    return bool(used) and used != [text] and set(used) <= set(columns)


def _column_of(table: Table, roles: Roles, quantity: str) -> str | None:
    """Return the column that a constraint's `quantity` names, or None for a formula of some."""
    # A study's own table has a column for the value of each rule, which is still a rule.
    is_of_study = own_columns(table) or roles.known
    if is_of_study and is_formula_of(quantity, list(table.cells)):
        return None
    name = quantity if table.match(quantity) else quantity.strip("'\"`")
    if not table.match(name) and any(table.match(word) for word in formulas.names_in(quantity)):
        return None
    return table.find(name)


def _further_inputs(
    table: Table, roles: Roles, *, limited: list[str], known_inputs: list[str]
) -> list[str]:
    """Return the `limited` columns that have no stated role, but that prove to be inputs."""
    settled = {*known_inputs, *roles.outputs, *names(table, roles.ignore)}
    undecided = [name for name in limited if name not in settled]
    if not undecided:
        return []
    others = inputs_of(table, roles, outputs=[*roles.outputs, *undecided], flags=[])
    return limited_inputs(table, roles, limited=undecided, inputs=others)


def _on_flag(table: Table, text: str) -> Constraint | None:
    """Return the constraint "ok", "ok=true" or "ok>=1", if it is on a column of pass and fail."""
    name, relation, value = _flag_comparison(text)
    column = table.match(name)
    if not column:
        return None
    is_binary = set(table.text(column)) - {""} == {"0", "1"}
    if not (table.is_flag(column) or is_binary):
        return None
    level = numbers.truth(value)
    if level is None:
        level = numbers.readings(value).get(".")
    if level is None:
        return None
    holds = _RELATIONS[relation]
    allows_pass = holds(1.0, level)
    allows_fail = holds(0.0, level)
    if allows_pass == allows_fail:
        raise InputError(
            f"{name} is pass or fail, so write {name}=true or {name}=false, not {text}."
        )
    return Constraint(name, low=0.5) if allows_pass else Constraint(name, high=0.5)


def _flag_comparison(text: str) -> tuple[str, str, str]:
    """Return the name, relation and value in "ok>=1". A name alone means "ok==true"."""
    statement = Statement.read(text)
    value = statement.sides[-1].text
    if statement.relations and statement.probability is None and re.fullmatch(r"[\w.]+", value):
        name = text[: statement.sides[-2].span.stop]
        return name.strip(), statement.relations[-1], value
    return text.strip(), "==", "true"
