"""What a table says of past runs: which columns are inputs, and which runs have finished."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpsample.core import InputError
from gpsample.engine.data.sentinels import is_code
from gpsample.io.tables import labels
from gpsample.io.tables.bookkeeping import KEEP, declared, inputs_of
from gpsample.io.tables.bounds import digits_of, short_form, space_of
from gpsample.io.tables.columns import (
    INPUT_ADVICE,
    Roles,
    conditions_of,
    input_values,
    names,
    own_columns,
)
from gpsample.io.tables.dependence import Dependent, dependents
from gpsample.io.tables.points import option_of
from gpsample.io.tables.simulators import gradient_columns, read_fidelity
from gpsample.io.tables.table import Table
from gpsample.outputs.results import CODE_FAULT
from gpsample.space.inputs import Choice
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Runs:
    """Past runs, a row each.

    Attributes:
        y: The outputs; NaN where one is missing, or the run failed or is pending.
        noise: The known stds of some of them; NaN where a cell is empty.
        flags: Warnings about the columns.
        gradients: Of some outputs, with a column for each input that has a derivative.
        dependent: The columns that were left out, as they follow from the inputs.
    """

    space: Space
    x: pd.DataFrame
    y: pd.DataFrame
    pending: "pd.Series[bool]"
    flags: list[str]
    noise: pd.DataFrame
    gradients: dict[str, pd.DataFrame]
    dependent: list[Dependent]

    @classmethod
    def of(cls, table: Table, roles: Roles, library: Table | None = None) -> "Runs":
        """A row with no outputs is pending if they are empty, and failed if NaN or an error.

        The space also spans the `library` of candidates.
        """
        outputs, flags = [*dict.fromkeys(names(table, roles.outputs))], list[str]()
        chosen, choices = names(table, roles.inputs), names(table, roles.choice)
        if both := [name for name in chosen if name in outputs]:
            raise InputError(f"The column {both[0]!r} cannot be both an input and an output.")
        own, stds = own_columns(table), _noise_columns(table, roles.noise, outputs)
        stds = {k: f"{k}_noise" for k in outputs if own and f"{k}_noise" in table.cells} | stds
        if both := [name for name in stds.values() if name in (*chosen, *outputs)]:
            raise InputError(f"The column {both[0]!r} cannot be noise and an input or output too.")
        slopes = gradient_columns(table, outputs, roles.gradients)
        others = [*outputs, *stds.values(), *(c for each in slopes.values() for c in each.values())]
        # A study's own table has its inputs first, and nothing but results after them.
        others += [*table.cells][min(map([*table.cells].index, outputs)) :] if own else []
        conditions = conditions_of(table, roles)
        roles = replace(roles, keep=[*roles.keep, *conditions])
        inputs = [name for name in table.cells if name in chosen]
        inputs = inputs or inputs_of(table, roles, others, flags)
        if not inputs:
            raise InputError(f"{table.name} needs an input column beside {outputs[0]!r}.")
        advice = ", or write NaN for a failed run and nothing for a pending one"
        y = pd.DataFrame({name: table.results(name, advice) for name in outputs})
        coded = y.map(lambda value: is_code(value, roles.failed)).any(axis=1)
        y = y.where(np.isfinite(y)).mask(coded, axis=0)
        empty = pd.DataFrame({name: table.cells[name] for name in outputs}).eq("")
        pending = empty.all(axis=1)
        if own:  # a failed run may hold its simulator's code
            failed = pd.Series(table.cells[own[0]]) == "failed"
            coded = failed & pd.Series(table.text(own[-1])).str.contains(CODE_FAULT)
            pending, y = pending & ~failed, y.mask(coded, axis=0)
        for name in (name for name in outputs if y[name].isna().all()):
            raise InputError(f"The column {name!r} of {table.name} holds no result yet.")
        choices += [name for name, entry in roles.known.items() if isinstance(entry, Choice)]
        choices += [name for name in inputs if table.is_text(name)]
        numeric = {
            n: table.numbers(n, INPUT_ADVICE) for n in inputs if n not in (*choices, *conditions)
        }
        kept = inputs if own or library else declared(table, roles)
        dependent = dependents(pd.DataFrame(numeric), kept)
        for name, words, _ in dependent:
            flags.append(f"The column {name!r} is {words}, so it is left out as dependent; {KEEP}.")
            inputs.remove(name)
        columns = {
            name: input_values(table, name, name in choices, name in conditions) for name in inputs
        }
        x = pd.DataFrame(columns)
        _one_spelling(x, roles.keep_case, table.remarks, flags)
        noise = pd.DataFrame({name: _stds(table, column) for name, column in stds.items()}, y.index)
        changed = declared(table, replace(roles, inputs=(), keep=(), fixed=()))
        changed += names(table, roles.log)
        given = {k: entry for k, entry in roles.known.items() if k in x and k not in changed}
        for name, entry in given.items():
            if isinstance(entry, Choice):
                x[name] = pd.Series(
                    [option_of(entry, k) if pd.notna(k) else None for k in x[name]], dtype=object
                )
        if roles.fidelity:
            name, entry, levels = read_fidelity(table, roles.fidelity)
            if name in outputs:
                raise InputError(f"The column {name!r} cannot be both the fidelity and an output.")
            given[name], x[name] = entry, levels
        gradients = {}
        for output in (output for output in slopes if output in outputs):
            each = {k: table.numbers(v, "") for k, v in slopes[output].items() if k in inputs}
            gradients[output] = pd.DataFrame(each, y.index)
        space = space_of(table, x, roles, outputs, library, given, conditions)
        return cls(space, x, y, pending, flags, noise, gradients, dependent)

    @property
    def succeeded(self) -> "pd.Series[bool]":
        """True for the runs that gave any output."""
        return self.y.notna().any(axis=1)

    @property
    def digits(self) -> dict[str, int]:
        """Those in which each continuous input can be set, as `Study.ask` takes them."""
        entries = self.space.inputs.items()
        continuous = (
            (name, entry) for name, entry in entries if entry.width and not entry.discrete
        )
        return {
            name: digits_of(self.x[name].dropna().tolist() or [entry.high], entry)
            for name, entry in continuous
        }

    def describe(self) -> list[str]:
        """The counts of runs, and the bounds."""
        done, pending = self.succeeded.sum(), self.pending.sum()
        failed = len(self.y) - done - pending
        numbers = self.x.select_dtypes("number")
        real = [name for name in numbers if not self.space.inputs[str(name)].discrete]
        whole = ", ".join(str(name) for name in real if (numbers[name] % 1 == 0).all())
        ranges = (f"{name}={short_form(entry)}" for name, entry in self.space.inputs.items())
        partial = done - self.y.notna().all(axis=1).sum()
        return [
            f"Read {done} results, {failed} failed runs and {pending} pending ones.",
            *[f"{partial} results lack some outputs, and count for the others."] * bool(partial),
            f"Bounds: {', '.join(ranges)}.",
            *[f"Taken as continuous, though whole so far: {whole}; see --integer."] * bool(whole),
        ]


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


def _one_spelling(x: pd.DataFrame, keep_case: bool, remarks: list[str], flags: list[str]) -> None:
    """Give each option in `x` its commonest spelling, and flag those that may be one as well."""
    for name in map(str, x.select_dtypes(exclude="number")):
        groups = labels.spellings(x[name].dropna(), keep_case)
        x[name] = x[name].map({label: group[0] for group in groups for label in group})
        for group in (group for group in groups if len(group) > 1):
            advice = "; --keep-case keeps them apart" * (len(labels.spellings(group, True)) > 1)
            remarks.append(f"In {name!r}, {' and '.join(map(repr, group))} are one option{advice}.")
        flags += [
            f"The options {' and '.join(map(repr, group))} of {name!r} differ only by a full "
            "stop, a space or a hyphen, and are kept apart."
            for group in labels.lookalikes(x[name].dropna())
        ]
