"""Giving a table one row for each run, where it has curves or its results are in a second file."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpsample.cli.table_options import Columns
from gpsample.core import InputError
from gpsample.io.tables import Roles, Table, load_table
from gpsample.io.tables.bookkeeping import annotates_rows, declared, names_runs, number_or_input
from gpsample.io.tables.columns import compared_values, is_prediction, names
from gpsample.io.tables.curves import Curves, from_wide
from gpsample.io.tables.joining import joined
from gpsample.io.tables.long_curves import from_long, runs_along


class _WithResults(NamedTuple):
    """A `table` that has been joined with any file of results.

    Attributes:
        source: The same cells, under the name and line numbers of the file that has the results.
        added: The columns that only the file of results has.
        key: The column that names each row's run, if there is one.
    """

    table: Table
    source: Table
    added: list[str]
    key: str | None


def by_run(table: Table, columns: Columns) -> tuple[Table, Columns, Curves]:
    """Return the table with a row for each run, the options for that table, and its curves.

    In the table, each curve has one column, whose numbers stand in for it until `with_curves`.
    """
    table, source, added, key = _join_results(table, columns)
    axis = None if columns.axis is None else table.find(columns.axis)
    added = [name for name in added if name != axis]
    outputs = columns.output or _results_among(table, added, columns)
    curves = Curves()

    if any("*" in pattern for pattern in outputs):  # a column for each place of a curve
        if axis is not None:
            raise InputError(
                "--axis is for a row at each place, and a pattern for a column at each."
            )
        source, outputs, curves = from_wide(source, outputs)
        table = replace(table, cells=source.cells, units=source.units)
    outputs = names(table, outputs)
    for name in outputs:
        if name in added:
            source.results(name)  # which refuses a cell that is no number, by its line in that file

    inputs = _stated_inputs(table, columns)
    run_names = [] if key is None else [table.find(key)]
    ignored = names(table, columns.ignore or ())
    ignored += [name for name in added if name not in inputs]

    if axis is not None:  # a row for each place of a curve
        designs = _designs(
            table, columns, not_inputs=[axis, *outputs, *ignored], run_names=run_names
        )
        runs = runs_along(source, outputs, axis, designs)
        table, curves = from_long(table, outputs, axis, runs)
    ignored += [name for name in run_names if name not in inputs]
    ignored = [name for name in ignored if name in table.cells]
    return table, replace(columns, output=outputs, ignore=ignored), curves


def with_curves(y: pd.DataFrame, curves: Curves) -> dict[str, Any]:
    """Return the results by name, with each of the `curves` in place of its stand-in.

    A run that has no result keeps its NaN.
    """
    results: dict[str, Any] = {str(name): y[name].to_numpy() for name in y}
    for name in results.keys() & curves.keys():
        results[name] = [
            curves[name][row] if pd.notna(stand_in) else stand_in
            for row, stand_in in zip(y.index, y[name], strict=True)
        ]
    return results


def _join_results(table: Table, columns: Columns) -> _WithResults:
    key = columns.key
    if columns.results is None:
        return _WithResults(table=table, source=table, added=[], key=key)
    results = load_table(columns.results)
    whole, source, shared, added = joined(table, results, key, columns.keep_case)
    # Several columns that both files have are the inputs themselves. One may name the run.
    may_be_key = key is None and len(shared) == 1 and len(table.cells) > 1
    if may_be_key and _names_the_run(whole, shared[0], columns):
        key = shared[0]
    return _WithResults(table=whole, source=source, added=added, key=key)


def _names_the_run(table: Table, name: str, columns: Columns) -> bool:
    """Return whether the one column that joins two files is only the run's name, and no input."""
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
    counts_runs = (np.diff(numbers) == 1).all() and numbers[0] in (0, 1)
    if counts_runs:
        return True
    raise number_or_input(table, name, "both files have it")


def _results_among(table: Table, added: list[str], columns: Columns) -> list[str]:
    """Return the outputs where none is named: those of a results file that no option is about."""
    others = {
        *_noise_columns(table, columns),
        *names(table, columns.ignore or ()),
        *_stated_inputs(table, columns),
    }
    return [name for name in added if name not in others and not annotates_rows(table, name)]


def _designs(
    table: Table, columns: Columns, *, not_inputs: list[str], run_names: list[str]
) -> list[list[str]]:
    """Return the values of each column that tells the runs of a long table apart."""
    stated = _stated_inputs(table, columns)
    inputs = names(table, columns.inputs or ())
    if not inputs:
        inputs = [
            name
            for name in table.cells
            if name in stated or not (annotates_rows(table, name) or is_prediction(table, name))
        ]
    left_out = {*not_inputs, *_noise_columns(table, columns)}
    keys = [name for name in inputs if name not in left_out]
    choices = names(table, columns.choice or ())
    return [
        compared_values(table, name, columns.keep_case, as_labels=name in choices)
        for name in dict.fromkeys(keys + run_names)
    ]


def _noise_columns(table: Table, columns: Columns) -> list[str | None]:
    """Return the column that each COLUMN or OUTPUT=COLUMN of --noise names, if the table has it."""
    return [table.match(text.rpartition("=")[2]) for text in columns.noise or ()]


def _stated_inputs(table: Table, columns: Columns) -> list[str]:
    """Return the columns that some option treats as inputs."""
    roles = Roles(
        outputs=(),
        inputs=columns.inputs or (),
        keep=columns.keep or (),
        integer=columns.integer or (),
        choice=columns.choice or (),
        periodic=columns.periodic or (),
        bounds=columns.bounds or (),
        step=columns.step or (),
        levels=columns.levels or (),
    )
    return declared(table, roles)
