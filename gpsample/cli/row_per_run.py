"""What the table commands make of curves, of a second file, of scatter and of measurements."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpsample.cli.sheets import Columns
from gpsample.core import InputError, options
from gpsample.goals.calibration.goal import Match
from gpsample.io.tables import Roles, Table, load_table
from gpsample.io.tables.bookkeeping import annotates_rows, declared, names_runs, number_or_input
from gpsample.io.tables.columns import assignments, compared_values, is_prediction, names
from gpsample.io.tables.curves import Curves, from_wide
from gpsample.io.tables.joining import joined
from gpsample.io.tables.long_curves import from_long, runs_along
from gpsample.io.tables.measured import measurements_in
from gpsample.space.inputs import Input, Levels, Real
from gpsample.space.scatter.random_input import RandomInput
from gpsample.space.space import Space


def by_run(table: Table, columns: Columns) -> tuple[Table, Columns, Curves]:
    """The table with a row for each run, the options that are then left, and its curves."""
    source = table  # whose name and lines are those of the results
    added: list[str] = []
    key = columns.key
    if columns.results is not None:
        has_others = len(table.cells) > 1
        results = load_table(columns.results)
        table, source, shared, added = joined(table, results, key, columns.keep_case)
        # Several columns that both files have are the inputs themselves. One may name the run.
        if key is None and len(shared) == 1 and has_others:
            key = shared[0] if _names_the_run(table, shared[0], columns) else None
    axis = None if columns.axis is None else table.find(columns.axis)
    added = [name for name in added if name != axis]
    outputs = columns.output or _results_among(table, added, columns)
    curves = Curves()
    if any("*" in pattern for pattern in outputs):
        if axis is not None:
            raise InputError(
                "--axis is for a row at each place, and a pattern for a column at each."
            )
        source, outputs, curves = from_wide(source, outputs)
        table = replace(table, cells=source.cells, units=source.units)
    outputs = names(table, outputs)
    for name in (name for name in outputs if name in added):
        source.results(name)  # which refuses a cell that is no number, by its line in that file
    inputs = _stated_inputs(table, columns)
    run_names = [] if key is None else [table.find(key)]
    ignored = names(table, columns.ignore or ())
    ignored += [name for name in added if name not in inputs]
    if axis is not None:
        designs = _designs(table, columns, [axis, *outputs, *ignored], run_names)
        runs = runs_along(source, outputs, axis, designs)
        table, curves = from_long(table, outputs, axis, runs)
    ignored += [name for name in run_names if name not in inputs]
    ignored = [name for name in ignored if name in table.cells]
    return table, replace(columns, output=outputs, ignore=ignored), curves


def _designs(
    table: Table, columns: Columns, no_inputs: list[str], run_names: list[str]
) -> list[list[str]]:
    """The values of the columns that tell the runs of a long table apart."""
    stated = _stated_inputs(table, columns)
    listed = names(table, columns.inputs or ()) or [
        name
        for name in table.cells
        if name in stated or not (annotates_rows(table, name) or is_prediction(table, name))
    ]
    left_out = {*no_inputs, *_noise_columns(table, columns)}
    keys = [name for name in listed if name not in left_out]
    choices = names(table, columns.choice or ())
    return [
        compared_values(table, name, columns.keep_case, as_labels=name in choices)
        for name in dict.fromkeys([*keys, *run_names])
    ]


def _noise_columns(table: Table, columns: Columns) -> list[str | None]:
    return [table.match(text.rpartition("=")[2]) for text in columns.noise or ()]


def _stated_inputs(table: Table, columns: Columns) -> list[str]:
    """The columns that some option treats as inputs."""
    listing = "inputs", "keep", "integer", "choice", "periodic", "bounds", "step", "levels"
    stated: dict[str, Any] = {option: getattr(columns, option) or () for option in listing}
    return declared(table, Roles(outputs=(), **stated))


def _results_among(table: Table, added: list[str], columns: Columns) -> list[str]:
    """The outputs where none is named: those of a results file that no option is about."""
    noise = _noise_columns(table, columns)
    others = {*noise, *names(table, columns.ignore or ()), *_stated_inputs(table, columns)}
    return [name for name in added if name not in others and not annotates_rows(table, name)]


def _names_the_run(table: Table, name: str, columns: Columns) -> bool:
    """Whether the one column that joins two files is only the run's name, and no input."""
    if name in _stated_inputs(table, columns):
        return False
    if table.is_text(name) or names_runs(name) or name in names(table, columns.ignore or ()):
        return True
    values = table.values(name)
    if any(isinstance(value, str) for value in values):
        return True
    numbers = np.unique(values)
    if (numbers % 1 != 0).any():
        return False
    if (np.diff(numbers) == 1).all() and numbers[0] in (0, 1):
        return True
    raise number_or_input(table, name, "both files have it")


def with_curves(y: pd.DataFrame, curves: Curves) -> dict[str, Any]:
    """The results by name, with each of the `curves` in place of its stand-in where it has one."""
    found: dict[str, Any] = {str(name): y[name].to_numpy() for name in y}
    for name in found.keys() & curves.keys():
        means = zip(y.index, y[name], strict=True)
        found[name] = [curves[name][row] if pd.notna(mean) else mean for row, mean in means]
    return found


def formulas_of(texts: Sequence[str] | None) -> dict[str, str]:
    """What each NAME=FORMULA of --derived says."""
    for text in (text for text in texts or () if "=" not in text):
        raise InputError(f"--derived must look like 'peak=max(V)', not {text!r}.")
    return {name.strip(): own for name, _, own in (text.partition("=") for text in texts or ())}


def with_scatter(table: Table, space: Space, texts: Sequence[str]) -> Space:
    """`space` with each NAME=STD of --scatter as a tolerance, and NAME=norm:mean=5:std=1 random."""
    changed: dict[str, Input] = {}
    for whole in texts:
        head, *parameters = re.split(r":(?=\w+=[^=]*(?:$|:))", whole)
        ((name, text),) = assignments(table, [head], "--scatter", "NAME=STD").items()
        if not isinstance(entry := space.inputs.get(name), Real | Levels):
            raise InputError(f"--scatter is for an input of numbers, and {name!r} is none.")
        if text[:1].isalpha():
            pairs = (part.partition("=") for part in parameters)
            own: dict[str, Any] = {key: options.literal(value) for key, _, value in pairs}
            changed[name] = RandomInput(text, **own)
        else:
            changed[name] = replace(entry, std=options.literal(text))
    return space.with_inputs(changed)


def match_of(table: Table, columns: Columns, curves: Curves, path: str) -> Match:
    """The goal of matching the measurements in the file at `path`."""
    measured, outputs = load_table(path), names(table, columns.output or ())
    data, noise = measurements_in(measured, outputs, [*curves], columns.axis, table.units)
    table.remarks += measured.remarks
    return Match(data, noise)
