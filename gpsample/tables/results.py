"""What a table says of past runs: which columns are inputs, and which runs have finished."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpsample.core.errors import InputError
from gpsample.question.inputs import Choice, Input, Integer, Real
from gpsample.question.sentinels import is_code
from gpsample.question.space import Space
from gpsample.tables.reading import Table

MOST_OPTIONS = 50
_PREDICTION = re.compile(r"(?:predicted_(?:mean|std|low|high)(?:_.*)?|probability|extrapolated)_*")
_RUN_COLUMNS = {"status", "batch", "propose_seconds", "simulate_seconds", "error"}
_COUNTER = re.compile(
    r"(?:(?:run|row|trial|case|test|sample|specimen|job|sim|simulation|exp|experiment|iteration)"
    r"[\W_]*(?:id|no|nr|num|number|index)?|id|index|idx|no|nr)[\W_]*|#",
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


@dataclass(frozen=True, eq=False)
class Results:
    """Past runs, a row each.

    Attributes:
        y: The outputs; NaN where one is missing, or the run failed or is pending.
        noise: The known stds of some of them; NaN where a cell is empty.
        flags: Warnings about the columns.
    """

    space: Space
    x: pd.DataFrame
    y: pd.DataFrame
    pending: "pd.Series[bool]"
    flags: list[str]
    noise: pd.DataFrame

    @classmethod
    def of(cls, table: Table, roles: Roles) -> "Results":
        """A row with no outputs is pending if they are empty, and failed if NaN or an error."""
        outputs, flags = [*dict.fromkeys(names(table, roles.outputs))], list[str]()
        chosen, choices = names(table, roles.inputs), names(table, roles.choice)
        if both := [name for name in chosen if name in outputs]:
            raise InputError(f"The column {both[0]!r} cannot be both an input and an output.")
        stds = _noise_columns(table, roles.noise, outputs)
        if both := [name for name in stds.values() if name in (*chosen, *outputs)]:
            raise InputError(f"The column {both[0]!r} cannot be noise and an input or output too.")
        inputs = [name for name in table.cells if name in chosen]
        inputs = inputs or _inputs(table, roles, [*outputs, *stds.values()], flags)
        if not inputs:
            raise InputError(f"{table.name} needs an input column beside {outputs[0]!r}.")
        advice = ", or write NaN for a failed run and nothing for a pending one"
        y = pd.DataFrame({name: table.numbers(name, advice) for name in outputs})
        coded = y.map(lambda value: is_code(value, roles.failed)).any(axis=1)
        y = y.where(np.isfinite(y)).mask(coded, axis=0)
        empty = pd.DataFrame({name: table.cells[name] for name in outputs}).eq("")
        pending = empty.all(axis=1)
        if {*table.cells} >= _RUN_COLUMNS:
            pending &= pd.Series(table.cells["status"]) != "failed"
        for name in (name for name in outputs if y[name].isna().all()):
            raise InputError(f"The column {name!r} of {table.name} holds no result yet.")
        x = pd.DataFrame({n: _column(table, n, n in choices or table.is_text(n)) for n in inputs})
        for name in map(str, x.select_dtypes(exclude="number")):
            if len({option.casefold().strip(".") for option in x[name]}) < x[name].nunique():
                flags.append(f"Some options of {name!r} differ only in case or by a full stop.")
        noise = pd.DataFrame({name: _stds(table, column) for name, column in stds.items()}, y.index)
        return cls(_space(table, x, roles, outputs), x, y, pending, flags, noise)

    @property
    def succeeded(self) -> "pd.Series[bool]":
        """True for the runs that gave any output."""
        return self.y.notna().any(axis=1)

    def describe(self) -> list[str]:
        """The counts of runs, and the bounds."""
        done, pending = self.succeeded.sum(), self.pending.sum()
        failed = len(self.y) - done - pending
        numbers = self.x.select_dtypes("number")
        real = [name for name in numbers if not self.space.inputs[str(name)].discrete]
        whole = ", ".join(str(name) for name in real if (numbers[name] % 1 == 0).all())
        ranges = (f"{name}={_range(entry)}" for name, entry in self.space.inputs.items())
        partial = done - self.y.notna().all(axis=1).sum()
        return [
            f"Read {done} results, {failed} failed runs and {pending} pending ones.",
            *[f"{partial} results lack some outputs, and count for the others."] * bool(partial),
            f"Bounds: {', '.join(ranges)}.",
            *[f"Taken as continuous, though whole so far: {whole}; see --integer."] * bool(whole),
        ]


def names(table: Table, given: Iterable[str]) -> list[str]:
    """The columns that are `given`, each entry as one name or as several between commas."""
    lists = ([entry] if table.match(entry) else entry.split(",") for entry in given)
    return [table.find(name) for entries in lists for name in entries]


def is_prediction(table: Table, name: str) -> bool:
    """Whether `suggest` or `predict` added the column."""
    return "predicted_mean" in table.cells and bool(_PREDICTION.fullmatch(name))


def points_of(table: Table, space: Space, units: Mapping[str, str]) -> dict[str, list[Any]]:
    """The inputs of `space` by name. A table with no header must hold just those, in order."""
    if table.headed or len(table.cells) != space.dim:
        columns = [table.match(name, by_position=False) for name in space.names]
    else:
        columns = [*table.cells]
    points = {}
    for (name, entry), column in zip(space.inputs.items(), columns, strict=True):
        if column is None:
            raise InputError(f"{table.name} lacks the input {name!r}; it needs {space.names}.")
        if len(both := {units.get(name), table.units.get(column)} - {None}) > 1:
            raise InputError(
                f"The model has {name} in {units[name]}, not {(both - {units[name]}).pop()}."
            )
        points[name] = values = _column(table, column, isinstance(entry, Choice))
        if isinstance(entry, Choice):
            known = {str(option).casefold(): option for option in entry.options}
            known |= {str(option): option for option in entry.options}
            points[name] = [known.get(v, known.get(v.casefold(), v)) for v in values]
        for cell, value in zip(table.cells[column], points[name], strict=True):
            if (
                value not in entry.options
                if isinstance(entry, Choice)
                else entry.log and value <= 0
            ):
                wanted = "positive" if entry.log else f"one of {_range(entry)}"
                raise InputError(f"{table.place(column, cell)} must be {wanted}, not {value!r}.")
    return points


def _noise_columns(table: Table, given: Sequence[str], outputs: list[str]) -> dict[str, str]:
    """The column of stds for each output that has one."""
    if len(given) > len(outputs):
        raise InputError(
            f"--noise names {len(given)} columns, but there are {len(outputs)} outputs."
        )
    columns = {}
    for output, text in zip(outputs, given, strict=False):
        name, equals, column = ("", "", text) if table.match(text) else text.rpartition("=")
        if (output := table.find(name) if equals else output) not in outputs:
            raise InputError(f"--noise is for an output, and {output!r} is not one.")
        columns[output] = table.find(column)
    return columns


def _stds(table: Table, name: str) -> list[float]:
    values = table.numbers(name, ", or leave the cell empty if the noise is not known")
    for cell, value in zip(table.cells[name], values, strict=True):
        if value < 0 or math.isinf(value):
            raise InputError(f"{table.place(name, cell)} is a std, so it cannot be {cell!r}.")
    return values


def _column(table: Table, name: str, is_choice: bool) -> list[Any]:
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


def _inputs(table: Table, roles: Roles, outputs: list[str], flags: list[str]) -> list[str]:
    out = {*outputs, *names(table, roles.ignore)}
    out |= _RUN_COLUMNS if {*table.cells} >= _RUN_COLUMNS else set()
    out |= {f"{name}_noise" for name in outputs} if {*table.cells} >= _RUN_COLUMNS else set()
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
    if len({*cells}) < len(cells):
        return "", False
    if table.is_text(name):
        return ("a label", True) if len(cells) > 5 else ("", False)
    whole = all(map(str.isdecimal, cells))
    if whole and _COUNTER.fullmatch(name):
        return "a run number", True
    counts = whole and len(cells) > 5 and {*np.diff([*map(int, cells)])} == {1}
    return "a run number" * counts, False


def _space(table: Table, x: pd.DataFrame, roles: Roles, outputs: list[str]) -> Space:
    whole, logs, bounds = names(table, roles.integer), names(table, roles.log), {}
    for text in roles.bounds:
        name, equals, limits = text.rpartition("=")
        try:
            low, high = map(float, limits.removesuffix(":log").split(":") if equals else ())
        except ValueError:
            raise InputError(f"--bounds must look like NAME=LOW:HIGH, not {text!r}.") from None
        bounds[name := table.find(name)] = low, high
        logs += [name] * limits.endswith(":log")
    numeric = x.select_dtypes("number")
    for name in [*whole, *bounds, *(name for name in logs if name not in outputs)]:
        if name not in numeric:
            raise InputError(f"{name!r} takes no bounds or scale: it is not an input of numbers.")
    inputs: dict[str, Input] = {}
    for name, column in ((str(name), x[name]) for name in x):
        try:
            if name in numeric:
                low, high = bounds.get(name, (column.min(), column.max()))
                inputs[name] = (Integer if name in whole else Real)(low, high, name in logs)
            elif column.nunique() > MOST_OPTIONS:
                raise InputError(f"a choice has at most {MOST_OPTIONS} options; use --ignore.")
            else:
                inputs[name] = Choice(sorted({*column}))
        except InputError as error:
            raise InputError(f"The input {name!r}: {error}") from None
    if all(entry.width == 0 for entry in inputs.values()):
        raise InputError("No input varies in the table; give a range with --bounds NAME=LOW:HIGH.")
    return Space(inputs)


def _range(entry: Input) -> str:
    if isinstance(entry, Choice):
        return "|".join(map(str, entry.options))
    return f"{entry.low:g}:{entry.high:g}{':log' * entry.log}{' (integer)' * entry.discrete}"
