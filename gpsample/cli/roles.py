"""Telling an input from a result, for a column that the user has not said to be either.

A result that is taken for an input makes a model look perfect, and is "set" in the designs that
are suggested. So a column that may be either is refused, with the options that settle it.
"""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, takewhile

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
_MOST_LISTED = 8  # names, in a message


def settled_runs(
    table: Table,
    roles: Roles,
    limited: Sequence[str] = (),
    ruled: Sequence[str] = (),
    library: Table | None = None,
) -> Runs:
    """Return the table's runs, with no column among their inputs that may well be a result.

    Args:
        limited: The results that have a constraint, beside the outputs.
        ruled: The columns that a rule on the inputs names.
        library: The candidates, which the space spans too.
    """
    constrained = replace(roles, outputs=[*roles.outputs, *limited], keep=[*roles.keep, *ruled])
    runs = Runs.of(table, constrained, library)
    if roles.inputs or roles.results_apart:
        return runs
    further = _further_results(table, roles, runs)
    if not further:
        return runs
    _remark_left_out(table, further)
    without_further = replace(roles, ignore=[*roles.ignore, *further])
    return settled_runs(table, without_further, limited=limited, ruled=ruled, library=library)


def limited_inputs(table: Table, roles: Roles, limited: list[str], inputs: list[str]) -> list[str]:
    """Return those of the `limited` columns that are parts of a mixture. The others are results.

    One that stands among the `inputs`, or does not follow from them, may be either and is refused.
    """
    frame = _frame(table, [*inputs, *limited])
    mixture = _in_relations(frame, sums_only=True)
    for name in limited:
        if name in mixture:
            table.remark(f"{name!r} is a part of a mixture, so its limit is a rule on the inputs.")
        elif not (table.is_flag(name) or frame[name].isna().any()):
            _require_result(table, roles, frame, name=name, inputs=inputs)
    return [name for name in limited if name in mixture]


def earlier_results(table: Table, inputs: list[str]) -> list[str]:
    """Return the last of the `inputs` of a study's own table, if they are results after all.

    Such a one is blank where a run failed, or is predicted by the columns before it. Only the
    initial design counts, as later points gather where the output is good, which relates inputs.
    """
    batch = [name for name in table.cells if name.rstrip("_") == "batch"][-1]
    frame = _frame(table, inputs)
    initial = frame[[cell == "0" for cell in table.text(batch)]]
    mixture = _in_relations(frame, sums_only=True)
    for place, name in enumerate(inputs):
        if place == 0 or table.is_text(name) or name in mixture:
            continue
        if frame[name].isna().any() or is_predicted(initial[name], initial[inputs[:place]]):
            _remark_left_out(table, inputs[place:])
            return inputs[place:]
    return []


def _require_result(
    table: Table, roles: Roles, frame: pd.DataFrame, *, name: str, inputs: list[str]
) -> None:
    """Refuse the column `name` of `frame`, which has a limit, if it may as well be an input."""
    # The inputs stand on one side of the first output, and the results on the other.
    order = list(table.cells)
    first_output = min(order.index(output) for output in roles.outputs)
    leading = [other for other in inputs if order.index(other) < first_output]
    if not leading:  # the table reads from right to left
        order.reverse()
        first_output = len(order) - 1 - first_output
        leading = inputs[::-1]
    place = order.index(name)
    if place > first_output:
        return
    earlier = [other for other in leading if order.index(other) < place]
    if is_predicted(frame[name], frame[earlier]):
        return
    if roles.results_apart or len(earlier) < len(leading):
        raise _input_or_result(table, name, "it stands among the inputs")
    if is_unrelated(frame[name], frame[earlier]):
        raise _input_or_result(table, name, "the inputs do not predict it")
    table.remark(f"{name!r} is taken for a result; --keep makes it an input with a rule.")


def _further_results(table: Table, roles: Roles, runs: Runs) -> list[str]:
    """Return the inputs of `runs` that are clearly results. Any that may be either are refused."""
    dependent = [column.name for column in runs.dependent]
    frame = runs.x.join(_frame(table, dependent))
    order, results_first = _from_inputs_to_results(table, runs, frame)
    leading = list(takewhile(lambda name: name not in runs.y, order))
    # What a formula or a rule ties to the inputs gets its right value in a design either way.
    settled = _stated_inputs(table, roles, runs) | set(dependent) | _in_relations(runs.x)
    beyond = [name for name in order[len(leading) :] if name in runs.x and name not in settled]
    inputs = [name for name in order if name not in runs.y and name not in beyond]

    doubtful = _doubtful_beyond(table, frame, inputs=inputs, beyond=beyond)
    if doubtful:
        are_results = not results_first and all(
            is_predicted(frame[name], frame[inputs]) for name in doubtful
        )
        if not are_results:
            why = f"standing beyond a result where {len(frame)} rows do not show which"
            raise _inputs_or_results(table, doubtful, why)

    free = [name for name in leading if name not in dependent]
    has_several_results = runs.y.shape[1] + len(doubtful) > 1
    _require_leading_inputs(table, frame[free], settled, has_several_results)
    return doubtful


def _from_inputs_to_results(
    table: Table, runs: Runs, inputs: pd.DataFrame
) -> tuple[list[str], bool]:
    """Return the results and the `inputs` that vary, in the table's order from the inputs' end.

    Also return whether the table begins with a result, so that this order is from right to left.
    """
    order = [
        name
        for name in table.cells
        if name in runs.y or (name in inputs and inputs[name].nunique() > 1)
    ]
    results_first = order[0] in runs.y
    if results_first:
        order.reverse()
    return list(dropwhile(lambda name: name in runs.y, order)), results_first


def _stated_inputs(table: Table, roles: Roles, runs: Runs) -> set[str]:
    """Return the columns that some option treats as inputs."""
    fidelities = [name for name, entry in runs.space.inputs.items() if isinstance(entry, Fidelity)]
    return {
        *declared(table, roles),
        *names(table, roles.log),
        *conditions_of(table, roles),
        *fidelities,
    }


def _doubtful_beyond(
    table: Table, frame: pd.DataFrame, *, inputs: list[str], beyond: list[str]
) -> list[str]:
    """Return those of the columns `beyond` a result that the rows do not show to be inputs."""
    inputs = list(inputs)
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
    table: Table, frame: pd.DataFrame, settled: set[str], has_several_results: bool
) -> None:
    """Refuse if the last columns of `frame`, which stand next to the results, may be results too.

    They may if most of them follow from the columns before them. A table that is known to have
    several results needs less evidence of more, and enough rows to show where they begin.
    """
    columns = [str(name) for name in frame]
    follows = is_partly_predicted if has_several_results else is_predicted
    suspects: list[str] = []
    doubtful: list[str] = []
    following = 0
    for place in reversed(range(max(1, len(columns) - _MOST_RESULTS), len(columns))):
        name = columns[place]
        if name in settled or table.is_text(name):
            break
        suspects.insert(0, name)
        if follows(frame[name], frame[columns[:place]]):
            following += 1
            if 2 * following > len(suspects):
                doubtful = list(suspects)
    if doubtful:
        raise _inputs_or_results(table, doubtful, "following largely from the other columns")
    if has_several_results and suspects:
        _require_enough_rows(table, frame)


def _require_enough_rows(table: Table, frame: pd.DataFrame) -> None:
    """Refuse if `frame` has too few rows to show that its last column is an input."""
    columns = [str(name) for name in frame]
    rows = len(frame.drop_duplicates())
    has_levels = 2 * frame[columns[-1]].nunique() <= rows  # as a factor of a design has
    if rows > 2 * len(columns) or has_levels:
        return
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
    """Return the columns that a linear equality ties; with `sums_only`, a mixture's parts."""
    equalities = relations(frame.select_dtypes("number").dropna(axis=1))
    if sums_only:
        equalities = [text for text in equalities if not re.search(r" [-*] ", text)]
    return {name for text in equalities for name in formulas.names_in(text)}


def _frame(table: Table, columns: list[str]) -> pd.DataFrame:
    """Return some `columns` of the `table`, as numbers unless they are text."""
    values = {
        name: table.text(name) if table.is_text(name) else table.numbers(name) for name in columns
    }
    return pd.DataFrame(values, index=range(len(table.lines)))
