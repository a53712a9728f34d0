"""What the columns of a table are: as the user says, or as they look."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from gpsample.core import InputError, numbers
from gpsample.io.tables import labels
from gpsample.io.tables.table import Table
from gpsample.space.inputs import Input

Conditions: TypeAlias = dict[str, dict[str, list[str]]]
"""By input, the labels that other inputs must have for it to exist."""

INPUT_ADVICE = ", or give the column to --choice or --ignore"
RUN_COLUMNS = ["status", "batch", "propose_seconds", "simulate_seconds", "error"]
_PREDICTION = re.compile(
    r"(?:predicted_(?:mean|std|median|low|high)(?:_.*)?|(?:crash_)?probability|extrapolated)_*"
)


@dataclass(frozen=True)
class Roles:
    """What the user said of the columns, by name.

    Attributes:
        outputs: The columns of results.
        inputs: By default, every column that is not an output, ignored or flagged.
        ignore: Columns that are left out.
        integer: Inputs that take whole numbers.
        log: Inputs or outputs on a log scale.
        choice: Inputs whose numbers are only labels.
        bounds: Each is NAME=LOW:HIGH, or NAME=LOW:HIGH:log.
        noise: Each is a column of known stds: OUTPUT=COLUMN, or COLUMN for the output in its place.
        failed: Values of an output that mean a failed run.
        step: Each is NAME=STEP.
        levels: Each is NAME=VALUE,VALUE,…, or NAME alone for the values in the table.
        keep_case: Whether labels that differ only in case are different options.
        fixed: Each is NAME=VALUE, which the input must be able to take.
        fidelity: NAME=LEVEL:COST,LEVEL:COST,…, with the true level last.
        gradients: Whether columns named as dy/dx are the outputs' derivatives.
        keep: Inputs that stay such, though they look like bookkeeping or follow from others.
        periodic: Inputs that are angles.
        when: Each is NAME:OTHER=A,B, for an input that exists only for those values of another.
        known: The inputs of the study that wrote the table, which stand unless they are changed.
        results_apart: Whether the results came in a file of their own, and so are no other column.
    """

    outputs: Sequence[str]
    inputs: Sequence[str] = ()
    ignore: Sequence[str] = ()
    integer: Sequence[str] = ()
    log: Sequence[str] = ()
    choice: Sequence[str] = ()
    bounds: Sequence[str] = ()
    noise: Sequence[str] = ()
    failed: Sequence[float] = ()
    step: Sequence[str] = ()
    levels: Sequence[str] = ()
    keep_case: bool = False
    fixed: Sequence[str] = ()
    fidelity: str = ""
    gradients: bool = False
    keep: Sequence[str] = ()
    periodic: Sequence[str] = ()
    when: Sequence[str] = ()
    known: Mapping[str, Input] = field(default_factory=dict)
    results_apart: bool = False


def listed_names(table: Table, given: Iterable[str]) -> list[str]:
    """Return the names that are `given`, each entry as one name or as several between commas."""
    listed = []
    for entry in given:
        parts = [entry] if table.match(entry) else entry.split(",")
        listed += [part.strip() for part in parts]
    return listed


def names(table: Table, given: Iterable[str]) -> list[str]:
    """Return the column for each of the `listed_names` that are `given`."""
    return table.find_all(listed_names(table, given))


def own_columns(table: Table) -> list[str]:
    """Return the columns from `status` to `error` if a study wrote the table, and else none."""
    columns = [name for name in table.cells if not is_prediction(table, name)]
    last = columns[-len(RUN_COLUMNS) :]
    if [name.rstrip("_") for name in last] == RUN_COLUMNS:  # an input may have had such a name
        return last
    return RUN_COLUMNS if set(columns) >= set(RUN_COLUMNS) else []


def is_prediction(table: Table, name: str) -> bool:
    """Return whether `suggest` or `predict` added the column."""
    return "predicted_mean" in table.cells and bool(_PREDICTION.fullmatch(name))


def conditions_of(table: Table, roles: Roles) -> Conditions:
    """Return the conditional inputs. One that `roles.known` describes has no conditions here."""
    conditions: Conditions = {name: {} for name, entry in roles.known.items() if entry.when}
    form = "NAME:OTHER=A,B"
    for text in roles.when:
        name, colon, condition = text.partition(":")
        if not colon:
            raise InputError(f"--when must look like {form}, not {text!r}.")
        parent, listed = assignments(table, [condition], option="--when", form=form).popitem()
        parents = conditions.setdefault(table.find(name), {})
        parents[parent] = [label.strip() for label in listed.split(",")]
    return conditions


def input_values(table: Table, name: str, is_choice: bool, conditional: bool = False) -> list[Any]:
    """Return an input's labels or numbers. None of them may be missing unless it is `conditional`.

    A missing label is then None, and a missing number NaN.
    """
    values = table.text(name) if is_choice else table.numbers(name, INPUT_ADVICE)
    if conditional:
        return [None if value == "" else value for value in values]
    for cell, value in zip(table.cells[name], values, strict=True):
        if value == "" or (isinstance(value, float) and not math.isfinite(value)):
            content = repr(cell) if cell else "nothing"
            raise InputError(
                f"{table.place(name, cell)} has {content}, but an input needs a value in every "
                "row; fill it in, give the column to --ignore, or say --when it exists."
            )
    return values


def compared_values(table: Table, name: str, keep_case: bool, as_labels: bool = False) -> list[str]:
    """Return the column in a form that is equal for cells of one meaning, such as 1 and 1.0."""
    texts = table.text(name)
    distinct = set(table.cells[name]) - {""}
    if as_labels or not all(map(numbers.is_number, distinct)):
        keys = {text: labels.key(text, keep_case) for text in set(texts)}
        return [keys[text] for text in texts]
    return [f"{value + 0.0:.15g}" for value in table.numbers(name)]  # the sum makes 0 of -0


def assignments(table: Table, given: Iterable[str], option: str, form: str) -> dict[str, str]:
    """Return by column what each NAME=TEXT of an `option` says. An error shows the right `form`."""
    values = {}
    for text in given:
        name, equals, value = text.rpartition("=")
        if not (equals and value.strip()):
            raise InputError(f"{option} must look like {form}, not {text!r}.")
        values[table.find(name)] = value.strip()
    return values
