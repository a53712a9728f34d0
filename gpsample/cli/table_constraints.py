"""The constraints on a table: those that the user states, and the relations in its rows."""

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

_COMPARISON = re.compile(r"(.*?)\s*(?:(==?|[<>]=?)\s*([\w.]+))?\Z", re.DOTALL)


def stated_constraints(table: Table, limits: Sequence[str], roles: Roles) -> list[Constraint]:
    """A limit on a result's column is a modelled constraint, and any other is a rule."""
    logic = [*map(read_constraint, filter(is_logic, limits))]
    stated = [_on_flag(table, k) or read_constraint(k) for k in limits if not is_logic(k)]
    texts = [str(constraint.quantity) for constraint in stated]
    outputs, sure = [*roles.outputs], declared(table, roles)
    own = bool(own_columns(table) or roles.known)  # which has a column for each rule's value
    columns = [
        None if own and is_formula_of(text, [*table.cells]) else _column(table, text)
        for text in texts
    ]
    both = zip(texts, columns, strict=True)
    rules = [formulas.renamed(text, table.find) for text, column in both if column is None]
    if not roles.inputs:
        settled = *sure, *outputs, *names(table, roles.ignore)
        if open_ := [name for name in dict.fromkeys(columns) if name and name not in settled]:
            inputs = inputs_of(table, roles, outputs + open_, [])
            sure += limited_inputs(table, roles, open_, inputs)
    found = []
    for constraint, column in zip(stated, columns, strict=True):
        low, high = constraint.limits
        if column and column not in sure and low < high:
            found.append(replace(constraint, quantity=column, cheap=False))
        else:
            text = formulas.quoted(column) if column else rules.pop(0)
            found.append(replace(constraint, quantity=text, cheap=True))
    return found + logic


def _column(table: Table, text: str) -> str | None:
    """The column that `text` names, or None for a formula of some columns."""
    name = text if table.match(text) else text.strip("'\"`")
    is_formula = not table.match(name) and any(map(table.match, formulas.names_in(text)))
    return None if is_formula else table.find(name)


def is_formula_of(text: str, columns: list[str]) -> bool:
    """Whether `text` is arithmetic over these `columns`, and not one name."""
    found = formulas.names_in(re.sub(r"\w+\(", "(", text))
    return bool(found) and [text] != found and {*found} <= {*columns}


def _on_flag(table: Table, text: str) -> Constraint | None:
    """The constraint "ok", "ok=true" or "ok>=1" on a column of pass and fail, if it is one."""
    name, sign, value = next(_COMPARISON.finditer(text.strip())).groups()
    if not (column := table.match(name)):
        return None
    if not (table.is_flag(column) or {*table.text(column)} - {""} == {"0", "1"}):
        return None
    level = 1.0 if sign is None else numbers.truth(value)
    if level is None and (level := numbers.readings(value).get(".")) is None:
        return None
    holds = {"<": float.__lt__, "<=": float.__le__, ">": float.__gt__, ">=": float.__ge__}
    fails, passes = (holds.get(sign, float.__eq__)(outcome, level) for outcome in (0.0, 1.0))
    if fails == passes:
        raise InputError(
            f"{name} is pass or fail, so write {name}=true or {name}=false, not {text}."
        )
    return Constraint(name, low=0.5) if passes else Constraint(name, high=0.5)


def found_relations(results: Runs, stated: list[Constraint]) -> list[Constraint]:
    """The equalities of the table, among the inputs that the user has stated none for."""
    equal = (str(c.quantity) for c in stated if c.cheap and c.equals is not None)
    tied = {name for text in equal for name in formulas.names_in(text)}
    found = relations(
        results.x.select_dtypes("number").dropna(axis=1).drop(columns=[*tied], errors="ignore")
    )
    for text in found:
        say(f"Found the relation {text} in every row, and keeping to it; --no-relations does not.")
    return [*map(read_constraint, found)]
