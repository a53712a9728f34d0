"""Reading a table's rows as points of a space that is already known."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from gpsample.core import InputError, names
from gpsample.core.units import same_unit
from gpsample.io.tables import labels
from gpsample.io.tables.columns import input_values
from gpsample.io.tables.table import Table
from gpsample.space.inputs import Choice, Fidelity, Input
from gpsample.space.space import Space


def points_of(
    table: Table, space: Space, units: Mapping[str, str], strict: bool = True
) -> dict[str, list[Any]]:
    """Return the values of each input of `space` by name, a row each.

    A table with no header must hold just those inputs, in order. A column must be in the `units`
    of its input. If `strict`, a value that the model cannot take is an error.
    """
    if table.headed or len(table.cells) != space.dim:
        columns = table.columns_for(space.names, units)
    else:
        columns = dict(zip(space.names, table.cells, strict=True))
    points = {}
    for name, entry in space.inputs.items():
        if name in columns:
            points[name] = _values_of(entry, table, columns[name])
            if strict:
                require_possible(entry, points[name], table=table, column=columns[name])
        elif not isinstance(entry, Fidelity):  # without that, a point is of the last level
            raise _missing_input(table, name, space)
    return points


def _values_of(entry: Input, table: Table, column: str) -> list[Any]:
    """Return the `column` as numbers, or as the options that its labels spell."""
    is_choice = isinstance(entry, Choice)
    values = input_values(table, column, is_choice=is_choice, conditional=bool(entry.when))
    if not isinstance(entry, Choice):
        return values
    options = {label: option_of(entry, label) for label in set(values) - {None}}
    return [options.get(label) for label in values]


def require_possible(entry: Input, values: list[Any], table: Table, column: str) -> None:
    """Refuse a `column`'s value that is no option of its input, or is off its log scale."""
    for cell, value in zip(table.cells[column], values, strict=True):
        if isinstance(entry, Choice):
            if value is not None and value not in entry.options:
                options = "|".join(map(str, entry.options))
                raise InputError(
                    f"{table.place(column, cell)} must be one of {options}, not {value!r}."
                )
        elif entry.log and value <= 0:
            raise InputError(f"{table.place(column, cell)} must be positive, not {value!r}.")


def _missing_input(table: Table, name: str, space: Space) -> InputError:
    """Return the error for an input that has no column, which names any that has another unit."""
    stem, ours = names.parts_of(name)
    for column in table.cells:
        other_stem, theirs = names.parts_of(column)
        is_rival = column not in space.inputs and names.resembles(stem, other_stem)
        if is_rival and ours and theirs and not same_unit(ours, theirs):
            return table.unit_error(name, ours=ours, theirs=theirs)
    return InputError(
        f"{table.name} lacks the input {name!r}; it needs {space.names}.{table.elsewhere}"
    )


def option_of(choice: Choice, label: str) -> Any:
    """Return the option that `label` spells, or else the label itself. The closest match wins."""
    keys: list[Callable[[str], str]] = [str, partial(labels.key, keep_case=True), labels.key]
    for key in keys:
        for option in choice.options:
            if key(str(option)) == key(label):
                return option
    return label


def fixed_values(given: Mapping[str, str], space: Space) -> dict[str, Any]:
    """Return the values of `--fix` by name, as numbers or options."""
    values: dict[str, Any] = {}
    for name, text in given.items():
        entry = space.inputs.get(name)
        try:
            values[name] = option_of(entry, text) if isinstance(entry, Choice) else float(text)
        except ValueError:
            if entry is not None:
                raise InputError(f"--fix needs a number for {name}, not {text!r}.") from None
            values[name] = text  # the study refuses the unknown name
    return values
