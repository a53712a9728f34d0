"""Reading a table's rows as points of a space that is already known."""

from collections.abc import Mapping
from typing import Any

from gpsample.core import InputError, names
from gpsample.io.tables import labels
from gpsample.io.tables.columns import input_values
from gpsample.io.tables.table import Table
from gpsample.space.inputs import Choice, Fidelity
from gpsample.space.space import Space


def points_of(
    table: Table, space: Space, units: Mapping[str, str], strict: bool = True
) -> dict[str, list[Any]]:
    """The inputs of `space` by name. A table with no header must hold just those, in order.

    If `strict`, a value that the model cannot take is an error.
    """
    if table.headed or len(table.cells) != space.dim:
        columns = [*map(table.columns_for(space.names, units).get, space.names)]
    else:
        columns = [*table.cells]
    points = {}
    for (name, entry), column in zip(space.inputs.items(), columns, strict=True):
        if column is None and isinstance(entry, Fidelity):  # a point is then of the last level
            continue
        if column is None:
            raise _lacking(table, name, space)
        values = input_values(table, column, isinstance(entry, Choice), bool(entry.when))
        if isinstance(entry, Choice):
            meant = {label: option_of(entry, label) for label in {*values} - {None}}
            values = [*map(meant.get, values)]
            wanted = f"one of {'|'.join(map(str, entry.options))}"
            odd = (value not in (*entry.options, None) for value in values)
        else:
            odd, wanted = (entry.log and value <= 0 for value in values), "positive"
        rows = zip(table.cells[column], values, odd, strict=True)
        for cell, value, bad in rows if strict else ():
            if bad:
                raise InputError(f"{table.place(column, cell)} must be {wanted}, not {value!r}.")
        points[name] = values
    return points


def _lacking(table: Table, name: str, space: Space) -> InputError:
    """The error for an input that has no column, which names any that has another unit."""
    stem, ours = names.parts_of(name)
    for column in (column for column in table.cells if column not in space.inputs):
        other, theirs = names.parts_of(column)
        if ours and theirs and names.resembles(stem, other) and not names.same_unit(ours, theirs):
            return InputError(
                f"The model has {stem} in {ours}, not {theirs} as {table.name} has; convert it, "
                f"and call the column {name!r}."
            )
    needs = f"it needs {space.names}.{table.elsewhere}"
    return InputError(f"{table.name} lacks the input {name!r}; {needs}")


def option_of(choice: Choice, label: str) -> Any:
    """The option that `label` spells, or else the label itself."""
    for key in str, lambda text: labels.key(text, keep_case=True), labels.key:
        for option in choice.options:
            if key(str(option)) == key(label):
                return option
    return label


def fixed_values(given: Mapping[str, str], space: Space) -> dict[str, Any]:
    """The values of `--fix` by name, as numbers or options."""
    values: dict[str, Any] = {}
    for name, text in given.items():
        entry = space.inputs.get(name)
        try:
            values[name] = option_of(entry, text) if isinstance(entry, Choice) else float(text)
        except ValueError:
            if entry is not None:
                raise InputError(f"--fix needs a number for {name}, not {text!r}.") from None
            values[name] = text
    return values
