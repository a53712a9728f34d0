"""What the columns of a table are: as the user says, or as they look."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpsample.core import InputError
from gpsample.tables import numbers
from gpsample.tables.reading import Table

_PREDICTION = re.compile(r"(?:predicted_(?:mean|std|low|high)(?:_.*)?|probability|extrapolated)_*")
RUN_COLUMNS = {"status", "batch", "propose_seconds", "simulate_seconds", "error"}
_COUNTER = re.compile(
    r"(?:(?:run|row|trial|case|test|sample|specimen|job|sim|simulation|exp|experiment|iteration"
    r"|eval|mc|dp|design.?point)"
    r"[\W_]*(?:id|no|nr|num|number|index)?|id|index|idx|no|nr|name)[\W_]*|#",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?:.*[\W_])?(?:date|timestamp|datetime)", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """What the user said of the columns, by name.

    Attributes:
        inputs: By default, every column that is not an output, ignored or flagged.
        bounds: Each is NAME=LOW:HIGH, or NAME=LOW:HIGH:log.
        noise: Each is a column of known stds: OUTPUT=COLUMN, or COLUMN for the output in its place.
        failed: Values of an output that mean a failed run.
        step: Each is NAME=STEP.
        levels: Each is NAME=VALUE,VALUE,…, or NAME alone for the values in the table.
        keep_case: Whether labels that differ only in case are different options.
        fixed: Each is NAME=VALUE, which the input must be able to take.
        fidelity: NAME=LEVEL:COST,LEVEL:COST,…, with the true level last.
        gradients: Whether columns named as dy/dx are the outputs' derivatives.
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


def names(table: Table, given: Iterable[str]) -> list[str]:
    """The columns that are `given`, each entry as one name or as several between commas."""
    lists = ([entry] if table.match(entry) else entry.split(",") for entry in given)
    return [table.find(name) for entries in lists for name in entries]


def is_prediction(table: Table, name: str) -> bool:
    """Whether `suggest` or `predict` added the column."""
    return "predicted_mean" in table.cells and bool(_PREDICTION.fullmatch(name))


def input_values(table: Table, name: str, is_choice: bool) -> list[Any]:
    """An input's options or numbers, of which none may be missing."""
    advice = ", or give the column to --choice or --ignore"
    values = table.text(name) if is_choice else table.numbers(name, advice)
    for cell, value in zip(table.cells[name], values, strict=True):
        if value == "" or (isinstance(value, float) and not math.isfinite(value)):
            raise InputError(
                f"{table.place(name, cell)} has {repr(cell) if cell else 'nothing'}, but an input "
                "needs a value in every row; fill it in, or give the column to --ignore."
            )
    return values


def inputs_of(table: Table, roles: Roles, outputs: list[str], flags: list[str]) -> list[str]:
    """The columns that are nothing else, with a flag for each that is in doubt."""
    out = {*outputs, *names(table, roles.ignore)}
    out |= RUN_COLUMNS if {*table.cells} >= RUN_COLUMNS else set()
    out |= {f"{name}_noise" for name in outputs} if {*table.cells} >= RUN_COLUMNS else set()
    out |= {name for name in table.cells if is_prediction(table, name)}
    rest = [name for name, cells in table.cells.items() if name not in out and {*cells} != {""}]
    declared, inputs = names(table, [*roles.integer, *roles.choice]), []
    for name in rest:
        kind, surely = ("", False) if name in declared or len(rest) == 1 else _likeness(table, name)
        if kind:
            action = "is left out; --inputs keeps it" if surely else "is used; --ignore drops it"
            flags.append(f"The column {name!r} looks like {kind}, and {action}.")
        inputs += [] if surely else [name]
    return inputs


def _likeness(table: Table, name: str) -> tuple[str, bool]:
    """What the column seems to be, if no input, and whether that is beyond doubt."""
    cells = [cell for cell in table.text(name) if cell]
    if table.is_date(name) or _CLOCK.fullmatch(name):
        return "a date", True
    if name == "interface" and "eval_id" in table.cells:
        return "Dakota's name for the simulator", True
    if len({*cells}) < len(cells):
        return "", False
    if table.is_text(name):
        numbered = all(re.fullmatch(r"DP ?\d+.*", cell) for cell in cells)  # ANSYS's design points
        return ("a label", True) if len(cells) > 5 or numbered else ("", False)
    readings = [numbers.readings(cell) for cell in cells]
    values = [own.get(".", own.get(",", math.nan)) for own in readings]
    whole = all(value >= 0 and value.is_integer() for value in values)
    if whole and _COUNTER.fullmatch(name):
        return "a run number", True
    return "a run number" * (whole and len(cells) > 5 and {*np.diff(values)} == {1}), False


def assignments(table: Table, given: Iterable[str], option: str, form: str) -> dict[str, str]:
    """What each NAME=TEXT of an `option` says, by column."""
    found = {}
    for text in given:
        name, equals, value = text.rpartition("=")
        if not (equals and value.strip()):
            raise InputError(f"{option} must look like {form}, not {text!r}.")
        found[table.find(name)] = value.strip()
    return found
