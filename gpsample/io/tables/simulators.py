"""What a table holds of a simulator beside its results: a level of fidelity, and gradients."""

from collections.abc import Sequence
from typing import Any

from gpsample.core import InputError, options
from gpsample.io.tables.columns import input_values, own_columns
from gpsample.io.tables.points import option_of, require_possible
from gpsample.io.tables.table import Table
from gpsample.space.derivatives import column_name
from gpsample.space.inputs import Fidelity


def read_fidelity(table: Table, text: str) -> tuple[str, Fidelity, list[Any]]:
    """Return the column that `--fidelity` names, its levels with their costs, and each row's."""
    name, _, listed = text.rpartition("=")
    try:
        pairs = (part.rsplit(":", 1) for part in listed.split(","))
        costs = [(level.strip(), float(cost)) for level, cost in pairs]
    except ValueError:
        costs = []
    if not (name and costs):
        raise InputError(f"--fidelity must look like NAME=coarse:0.1,fine:1, not {text!r}.")
    column = table.find(name)
    as_numbers = [(options.literal(level), cost) for level, cost in costs]
    are_numbers = all(type(level) in (int, float) for level, _ in as_numbers)
    fidelity = Fidelity(as_numbers if are_numbers else costs)
    levels = [option_of(fidelity, label) for label in input_values(table, column, is_choice=True)]
    require_possible(fidelity, levels, table=table, column=column)
    return column, fidelity, levels


def gradient_columns(
    table: Table, outputs: Sequence[str], asked: bool
) -> dict[str, dict[str, str]]:
    """Return the columns that are named as dy/dx, by output and input.

    There are none unless the user has `asked` for them, or a study wrote the table.
    """
    if not (asked or own_columns(table)):
        return {}
    gradients = {}
    for output in table.cells:
        if not any(column.startswith(f"d{output}/d") for column in table.cells):
            continue
        possible = {name: column_name(output, name) for name in table.cells}
        columns = {name: column for name, column in possible.items() if column in table.cells}
        if columns:
            gradients[output] = columns
    if asked and not any(output in gradients for output in outputs):
        example = column_name(outputs[0], "NAME")
        raise InputError(f"--gradients needs columns named like {example!r}, and there is none.")
    return gradients
