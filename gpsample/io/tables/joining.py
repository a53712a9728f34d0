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
    """The `results`, each row beside the row of `inputs` that has the same value in a `key` column.

    A run with no result stays as a pending one. Only if the two have no column in common, and as
    many rows, do they go by their order. An empty column of the inputs gives way to the results'.
    """
    results = results.settled()
    results.require_units_of(inputs)
    if not results.headed:
        cells = {f"y{name.removeprefix('column')}": cells for name, cells in results.cells.items()}
        results = replace(results, cells=cells)
    results = _with_shared_names(inputs, results, keep_case)
    filled = {k: v for k, v in inputs.cells.items() if k not in results.cells or {*v} != {""}}
    shared = [name for name in filled if name in results.cells]
    if key is not None or shared:
        pairs = _by_keys(inputs, results, shared if key is None else [key], keep_case)
    else:
        pairs = _by_order(inputs, results)
    for name in shared:
        _require_agreement(inputs, results, name, pairs, keep_case)
    columns = {name: [cells[row] for row, _ in pairs] for name, cells in filled.items()}
    for name, column in results.cells.items():
        if name not in columns:
            columns[name] = ["" if row is None else column[row] for _, row in pairs]
    inputs.remarks += results.remarks
    table = replace(
        inputs,
        cells=columns,
        lines=[inputs.lines[row] for row, _ in pairs],
        units=results.units | inputs.units,
        headed=True,
        aliases=results.aliases | inputs.aliases,
        places=_numbered(inputs, [name for name in columns if name not in inputs.cells]),
    )
    lines = [0 if row is None else results.lines[row] for _, row in pairs]
    as_results = replace(table, name=results.name, lines=lines, form=results.form)
    return Joined(table, as_results, shared, [name for name in columns if name not in filled])


def _with_shared_names(inputs: Table, results: Table, keep_case: bool) -> Table:
    """The `results`, in which a column of the `inputs` under another name has the inputs' name.

    Such are `Run` for `run`, and `case` for `run`, if they hold none but the inputs' values.
    """
    unshared = [name for name in inputs.cells if name not in results.cells]
    renamed: dict[str, str] = {}
    for column in (name for name in results.cells if name not in inputs.cells):
        for name in (name for name in unshared if name not in renamed.values()):
            if not (names.resembles(name, column) or (names_runs(name) and names_runs(column))):
                continue
            held = {*compared_values(results, column, keep_case)}
            if held <= {*compared_values(inputs, name, keep_case)}:
                renamed[column] = name
                inputs.remark(f"The column {column!r} of {results.name} is taken for {name!r}.")
                break
    cells = {renamed.get(name, name): column for name, column in results.cells.items()}
    return replace(results, cells=cells, aliases=results.aliases | renamed)


def _numbered(inputs: Table, results: list[str]) -> dict[int, str]:
    """The column for each number, with those of the `results` counted on from the inputs'."""
    places = inputs.places or dict(enumerate(inputs.cells, 1))
    return places | dict(enumerate(results, max(places) + 1))


def _by_order(inputs: Table, results: Table) -> Pairs:
    if len(inputs.lines) != len(results.lines):
        raise InputError(
            f"{inputs.name} and {results.name} have no column in common, and {len(inputs.lines)} "
            f"and {len(results.lines)} rows; give both a column that names the run."
        )
    inputs.remark(f"{results.name} shares no column with {inputs.name}, so rows go by their order.")
    return [(row, row) for row in range(len(inputs.lines))]


def _by_keys(inputs: Table, results: Table, keys: list[str], keep_case: bool) -> Pairs:
    def runs_in(table: Table) -> list[tuple[str, ...]]:
        columns = [compared_values(table, name, keep_case) for name in table.find_all(keys)]
        return [*zip(*columns, strict=True)]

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
    pairs: Pairs = [(row_of[run], row) for row, run in enumerate(finished)]
    pairs += [(row_of[run], None) for run in row_of.keys() - {*finished}]
    return sorted(pairs, key=lambda pair: pair[0])


def _require_agreement(
    inputs: Table, results: Table, name: str, pairs: Pairs, keep_case: bool
) -> None:
    """Refuse a column of numbers that both files have, if they give one run two values of it."""
    if inputs.is_text(name) or results.is_text(name):
        return
    planned = compared_values(inputs, name, keep_case)
    reported = compared_values(results, name, keep_case)
    for row, other in pairs:
        if other is None or results.cells[name][other] == "":
            continue
        if planned[row] != reported[other]:
            raise InputError(
                f"Line {inputs.lines[row]} of {inputs.name} and line {results.lines[other]} of "
                f"{results.name} are one run, but differ in {name!r}; keep that column in one "
                "file only."
            )
