"""What a table holds of a simulator beside its results: a level of fidelity, and gradients."""

from collections.abc import Sequence
from typing import Any

from gpsample.core import InputError, options
from gpsample.io.tables.columns import input_values, own_columns
from gpsample.io.tables.points import option_of
from gpsample.io.tables.table import Table
from gpsample.space.derivatives import column_name
from gpsample.space.inputs import Fidelity


def read_fidelity(table: Table, text: str) -> tuple[str, Fidelity, list[Any]]:
    """The column that `--fidelity` names, its levels with their costs, and each row's level."""
    name, _, listed = text.rpartition("=")
    try:
        parts = (part.rsplit(":", 1) for part in listed.split(","))
        costs = [(level.strip(), float(cost)) for level, cost in parts]
    except ValueError:
        costs = []
    if not (name and costs):
        raise InputError(f"--fidelity must look like NAME=coarse:0.1,fine:1, not {text!r}.")
    name = table.find(name)
    as_numbers = [(options.literal(level), cost) for level, cost in costs]
    all_numbers = all(type(level) in (int, float) for level, _ in as_numbers)
    entry = Fidelity(as_numbers if all_numbers else costs)
    levels = [option_of(entry, label) for label in input_values(table, name, True)]
    for cell, level in zip(table.cells[name], levels, strict=True):
        if level not in entry.options:
            wanted = "|".join(map(str, entry.options))
            raise InputError(f"{table.place(name, cell)} must be one of {wanted}, not {level!r}.")
    return name, entry, levels


def gradient_columns(
    table: Table, outputs: Sequence[str], asked: bool
) -> dict[str, dict[str, str]]:
    """By output and input, the columns named as dy/dx. A study's own table needs no asking."""
    if not (asked or own_columns(table)):
        return {}
    named = [name for name in table.cells if any(c.startswith(f"d{name}/d") for c in table.cells)]
    found = {
        output: {x: own for x in table.cells if (own := column_name(output, x)) in table.cells}
        for output in named
    }
    if asked and not any(map(found.get, outputs)):
        example = column_name(outputs[0], "NAME")
        raise InputError(f"--gradients needs columns named like {example!r}, and there is none.")
    return {output: columns for output, columns in found.items() if columns}
