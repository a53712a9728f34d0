"""Telling an input from a result, for a column that the user has not said to be either.

A result that is taken for an input makes a model look perfect, and is "set" in the designs that
are suggested. So a column that may be either is refused, with the options that settle it.
"""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from gpsample.core import InputError
from gpsample.io.tables import Roles, Runs, Table
from gpsample.io.tables.bookkeeping import declared
from gpsample.io.tables.columns import conditions_of, names
from gpsample.io.tables.evidence import is_partly_predicted, is_predicted, is_related, is_unrelated
from gpsample.io.tables.relations import relations
from gpsample.space import formulas
from gpsample.space.inputs import Fidelity

_MOST_RESULTS = 20  # that are looked for among the columns next to the named ones
_MOST_LISTED = 8


def settled_runs(
    table: Table,
    roles: Roles,
    limited: Sequence[str] = (),
    ruled: Sequence[str] = (),
    library: Table | None = None,
) -> Runs:
    """The table's runs, with no column among their inputs that may well be a result.

    Args:
        limited: The results that have a constraint, beside the outputs.
        ruled: The columns that a rule on the inputs names.
        library: The candidates, which the space spans too.
    """
    whole = replace(roles, outputs=[*roles.outputs, *limited], keep=[*roles.keep, *ruled])
    runs = Runs.of(table, whole, library)
    if roles.inputs or roles.results_apart:
        return runs
    further = _further_results(table, roles, runs)
    if not further:
        return runs
    _remark_left_out(table, further)
    fewer = replace(roles, ignore=[*roles.ignore, *further])
    return settled_runs(table, fewer, limited, ruled, library)


def limited_inputs(table: Table, roles: Roles, limited: list[str], inputs: list[str]) -> list[str]:
    """Those of the `limited` columns that are parts of a mixture. The others are results.

    One that stands among the `inputs`, or does not follow from them, may be either and is refused.
    """
    order = [*table.cells]
    first_output = min(map(order.index, roles.outputs))
    before = [name for name in inputs if order.index(name) < first_output]
    frame = _frame(table, [*inputs, *limited])
    parts = _in_relations(frame, sums_only=True)
    for name in limited:
        if name in parts:
            table.remark(f"{name!r} is a part of a mixture, so its limit is a rule on the inputs.")
            continue
        place = order.index(name)
        # The inputs stand on one side of the first output, and results on the other.
        beyond = (place > first_output) == bool(before)
        if beyond or table.is_flag(name) or frame[name].isna().any():
            continue
        leading = before or inputs[::-1]
        earlier = [other for other in leading if (order.index(other) < place) == bool(before)]
        if is_predicted(frame[name], frame[earlier]):
            continue
        if roles.results_apart or len(earlier) < len(leading):
            raise _input_or_result(table, name, "it stands among the inputs")
        if is_unrelated(frame[name], frame[earlier]):
            raise _input_or_result(table, name, "the inputs do not predict it")
        table.remark(f"{name!r} is taken for a result; --keep makes it an input with a rule.")
    return [name for name in limited if name in parts]


def earlier_results(table: Table, inputs: list[str]) -> list[str]:
    """The last of the `inputs` of a study's own table that are results after all.

    Such a one is blank where a run failed, or is predicted by the columns before it. Only the
    initial design counts, as later points follow the valleys.
    """
    batch = [name for name in table.cells if name.rstrip("_") == "batch"][-1]
    frame = _frame(table, inputs)
    designed = frame[[cell == "0" for cell in table.text(batch)]]
    parts = _in_relations(frame, sums_only=True)
    for place, name in enumerate(inputs):
        if not place or table.is_text(name) or name in parts:
            continue
        if frame[name].isna().any() or is_predicted(designed[name], designed[inputs[:place]]):
            _remark_left_out(table, inputs[place:])
            return inputs[place:]
    return []


def _further_results(table: Table, roles: Roles, runs: Runs) -> list[str]:
    """The inputs of `runs` that are clearly results. Any that may be either are refused."""
    dependent = [column.name for column in runs.dependent]
    frame = runs.x.join(_frame(table, dependent))
    order = [name for name in table.cells if name in runs.y or name in frame]
    order = [name for name in order if name in runs.y or frame[name].nunique() > 1]
    results_first = order[0] in runs.y
    if results_first:
        order.reverse()
    while order and order[0] in runs.y:
        del order[0]
    end = next((place for place, name in enumerate(order) if name in runs.y), len(order))
    leading = order[:end]
    stated = {*declared(table, roles), *names(table, roles.log), *conditions_of(table, roles)}
    stated |= {name for name, entry in runs.space.inputs.items() if isinstance(entry, Fidelity)}
    # What a formula or a rule ties to the inputs gets its right value in a design either way.
    tied = {*dependent, *_in_relations(runs.x)}
    beyond = [name for name in order[end:] if name in runs.x and name not in stated | tied]
    inputs = [name for name in order if name not in runs.y and name not in beyond]
    doubtful = _doubtful_beyond(table, frame, inputs, beyond)
    clear = not results_first and all(is_predicted(frame[k], frame[inputs]) for k in doubtful)
    if doubtful and not clear:
        why = f"standing beyond a result where {len(frame)} rows do not show which"
        raise _inputs_or_results(table, doubtful, why)
    free = [name for name in leading if name not in dependent]
    several = runs.y.shape[1] + len(doubtful) > 1
    _require_leading_inputs(table, frame[free], stated | tied, several)
    return doubtful


def _doubtful_beyond(
    table: Table, frame: pd.DataFrame, inputs: list[str], beyond: list[str]
) -> list[str]:
    """Of the columns `beyond` a result, those that the rows do not show to be inputs."""
    inputs = [*inputs]
    doubtful: list[str] = []
    for name in beyond:
        if table.is_text(name) and not table.is_flag(name):
            is_input = not is_related(frame[name], frame[inputs])
        else:  # beside a column that may be a result, one that follows nothing may be a noisy one
            is_input = not doubtful and is_unrelated(frame[name], frame[inputs])
        if is_input:
            inputs.append(name)
        else:
            doubtful.append(name)
    return doubtful


def _require_leading_inputs(
    table: Table, frame: pd.DataFrame, stated: set[str], several: bool
) -> None:
    """Refuse if the last columns of `frame`, which stand next to the results, may be results too.

    They may if they follow from the columns before them. A table that is known to have `several`
    results needs less evidence of more, and enough rows to show where they begin.
    """
    columns = [*map(str, frame)]
    follows = is_partly_predicted if several else is_predicted
    suspects: list[str] = []
    doubtful: list[str] = []
    predicted = 0
    for place in reversed(range(max(1, len(columns) - _MOST_RESULTS), len(columns))):
        name = columns[place]
        if name in stated or table.is_text(name):
            break
        suspects.insert(0, name)
        if follows(frame[name], frame[columns[:place]]):
            predicted += 1
            if 2 * predicted > len(suspects):
                doubtful = [*suspects]
    if doubtful:
        raise _inputs_or_results(table, doubtful, "following largely from the other columns")
    rows = len(frame.drop_duplicates())
    if not (several and suspects and rows <= 2 * len(columns)):
        return
    has_levels = 2 * frame[columns[-1]].nunique() <= rows  # as a factor of a design has
    if not has_levels:
        raise InputError(
            f"The columns of {table.name} from {columns[0]!r} to {columns[-1]!r} may all be inputs "
            f"or end in further results, and {rows} rows are too few to tell; list the inputs with "
            f"--inputs, or give --keep {shlex.quote(columns[-1])} if they all are."
        )


def _inputs_or_results(table: Table, doubtful: list[str], why: str) -> InputError:
    listed = ", ".join(map(repr, doubtful[:_MOST_LISTED]))
    flag = shlex.quote(",".join(doubtful))
    if len(doubtful) > _MOST_LISTED:
        listed += f" and {len(doubtful) - _MOST_LISTED} more"
        flag = "NAMES"
    return InputError(
        f"In {table.name}, {listed} may be among the inputs or among the results, {why}; give "
        f"--keep {flag} for inputs or --ignore {flag} for results, or list the inputs with "
        "--inputs."
    )


def _input_or_result(table: Table, name: str, why: str) -> InputError:
    flag = shlex.quote(name)
    return InputError(
        f"In {table.name}, {name!r} may be a result with a limit or an input with a rule, as "
        f"{why}; add --output {flag} for a result or --keep {flag} for an input, or list the "
        "inputs with --inputs."
    )


def _remark_left_out(table: Table, results: list[str]) -> None:
    listed = ", ".join(map(repr, results))
    table.remark(f"Left out as further results: {listed}; --inputs lists the inputs.")


def _in_relations(frame: pd.DataFrame, sums_only: bool = False) -> set[str]:
    """The columns that a linear equality ties together; with `sums_only`, a mixture's parts."""
    found = relations(frame.select_dtypes("number").dropna(axis=1))
    if sums_only:
        found = [text for text in found if not re.search(r" [-*] ", text)]
    return {name for text in found for name in formulas.names_in(text)}


def _frame(table: Table, columns: list[str]) -> pd.DataFrame:
    cells = {k: table.text(k) if table.is_text(k) else table.numbers(k) for k in columns}
    return pd.DataFrame(cells, index=range(len(table.lines)))
