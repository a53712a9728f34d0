"""A file of inputs and a file of results, as one table."""

from dataclasses import replace
from typing import NamedTuple

from gpsample.core import InputError, names
from gpsample.io.tables.bookkeeping import names_runs
from gpsample.io.tables.columns import compared_values
from gpsample.io.tables.table import Table

Pairs = list[tuple[int, int | None]]  # a row of the inputs, and its row of the results if any


class Joined(NamedTuple):
    """Two files as one table.

    Attributes:
        table: With the name and the lines of the file of inputs.
        as_results: The same with those of the file of results, for the errors that lie in it.
        shared: The columns that both files have.
        added: The columns that come from the file of results.
    """

    table: Table
    as_results: Table
    shared: list[str]
    added: list[str]


def joined(inputs: Table, results: Table, key: str | None, keep_case: bool = False) -> Joined:
    """Return the `results`, each beside the row of `inputs` with the same value in a `key` column.

    By default the key is all the columns that they share. A run with no result stays as a pending
    one. Only if the two have no column in common, and as many rows, do they go by their order. An
    empty column of the inputs gives way to the results'.
    """
    results = results.settled()
    results.require_units_of(inputs)
    if not results.headed:  # or column1 would be taken for that of the inputs
        renamed = {
            f"y{name.removeprefix('column')}": cells for name, cells in results.cells.items()
        }
        results = replace(results, cells=renamed)
    results = _with_shared_names(inputs, results, keep_case)
    from_inputs = [
        name for name in inputs.cells if not (name in results.cells and inputs.is_empty(name))
    ]
    shared = [name for name in from_inputs if name in results.cells]
    added = [name for name in results.cells if name not in from_inputs]

    keys = shared if key is None else [key]
    if keys:
        pairs = _pairs_by_keys(inputs, results, keys=keys, keep_case=keep_case)
    else:
        pairs = _pairs_by_order(inputs, results)
    for name in shared:
        _require_agreement(inputs, results, name=name, pairs=pairs, keep_case=keep_case)

    columns = {name: [inputs.cells[name][row] for row, _ in pairs] for name in from_inputs}
    for name in added:
        columns[name] = ["" if row is None else results.cells[name][row] for _, row in pairs]
    inputs.remarks += results.remarks
    table = replace(
        inputs,
        cells=columns,
        lines=[inputs.lines[row] for row, _ in pairs],
        units=results.units | inputs.units,
        headed=True,
        aliases=results.aliases | inputs.aliases,
        places=_numbered(inputs, [name for name in added if name not in inputs.cells]),
    )
    result_lines = [0 if row is None else results.lines[row] for _, row in pairs]
    as_results = replace(table, name=results.name, lines=result_lines, form=results.form)
    return Joined(table=table, as_results=as_results, shared=shared, added=added)


def _with_shared_names(inputs: Table, results: Table, keep_case: bool) -> Table:
    """Return the `results`, in which a column of the `inputs` under another name has their name.

    Such are `Run` for `run`, and `case` for `run`, if they hold none but the inputs' values.
    """

    def is_same(column: str, name: str) -> bool:
        if not (names.resembles(name, column) or (names_runs(name) and names_runs(column))):
            return False
        reported = set(compared_values(results, column, keep_case))
        return reported <= set(compared_values(inputs, name, keep_case))

    unmatched = [name for name in inputs.cells if name not in results.cells]
    renamed = {}
    for column in results.cells:
        if column in inputs.cells:
            continue
        match = next((name for name in unmatched if is_same(column, name)), None)
        if match is not None:
            renamed[column] = match
            unmatched.remove(match)
            inputs.remark(f"The column {column!r} of {results.name} is taken for {match!r}.")
    columns = {renamed.get(name, name): cells for name, cells in results.cells.items()}
    return replace(results, cells=columns, aliases=results.aliases | renamed)


def _numbered(inputs: Table, added: list[str]) -> dict[int, str]:
    """Return the column for each number, with the `added` ones counted on from the inputs'."""
    places = inputs.numbered_columns()
    return places | dict(enumerate(added, max(places) + 1))


def _pairs_by_order(inputs: Table, results: Table) -> Pairs:
    if len(inputs.lines) != len(results.lines):
        raise InputError(
            f"{inputs.name} and {results.name} have no column in common, and {len(inputs.lines)} "
            f"and {len(results.lines)} rows; give both a column that names the run."
        )
    inputs.remark(f"{results.name} shares no column with {inputs.name}, so rows go by their order.")
    return [(row, row) for row in range(len(inputs.lines))]


def _pairs_by_keys(inputs: Table, results: Table, keys: list[str], keep_case: bool) -> Pairs:
    def runs_in(table: Table) -> list[tuple[str, ...]]:
        columns = [compared_values(table, name, keep_case) for name in table.find_all(keys)]
        return list(zip(*columns, strict=True))

    row_of = {run: row for row, run in enumerate(runs_in(inputs))}
    finished = runs_in(results)
    if len(row_of) < len(inputs.lines):
        raise InputError(
            f"{', '.join(keys)} must tell the runs of {inputs.name} apart; give --key."
        )
    for line, run in zip(results.lines, finished, strict=True):
        if run not in row_of:
            raise InputError(
                f"Line {line} of {results.name} is of a run that {inputs.name} lacks; see --key."
            )
    inputs.remark(f"The rows of {results.name} are matched to runs by {', '.join(keys)}.")
    pending = row_of.keys() - set(finished)
    pairs: Pairs = [(row_of[run], row) for row, run in enumerate(finished)]
    pairs += [(row_of[run], None) for run in pending]
    return sorted(pairs, key=lambda pair: pair[0])


def _require_agreement(
    inputs: Table, results: Table, name: str, pairs: Pairs, keep_case: bool
) -> None:
    """Refuse a column of numbers that both files have, if they give one run two values of it."""
    if inputs.is_text(name) or results.is_text(name):
        return
    planned = compared_values(inputs, name, keep_case)
    reported = compared_values(results, name, keep_case)
    for input_row, result_row in pairs:
        if result_row is None or results.cells[name][result_row] == "":
            continue
        if planned[input_row] != reported[result_row]:
            raise InputError(
                f"Line {inputs.lines[input_row]} of {inputs.name} and line "
                f"{results.lines[result_row]} of {results.name} are one run, but differ in "
                f"{name!r}; keep that column in one file only."
            )
