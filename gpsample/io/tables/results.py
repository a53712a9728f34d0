"""What a table says of past runs: which columns are inputs, and which runs have finished."""

import math
from collections.abc import Iterable, Sequence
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
    Conditions,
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
from gpsample.space.inputs import Choice, Input
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Runs:
    """Past runs, a row each.

    Attributes:
        space: The inputs, with the ranges that the options give or that the table spans.
        x: The inputs' values.
        y: The outputs; NaN where one is missing, or the run failed or is pending.
        pending: True for the runs that have no result yet.
        flags: Warnings about the columns.
        noise: The known stds of some outputs; NaN where a cell is empty.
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
        """Return the runs in a `table`, whose columns have these `roles`.

        A row with no outputs is pending if they are empty, and failed if they are NaN or an error.
        The space also spans the `library` of candidates.
        """
        outputs = list(dict.fromkeys(names(table, roles.outputs)))
        named_inputs = names(table, roles.inputs)
        named_choices = names(table, roles.choice)
        _require_apart(named_inputs, outputs, as_both="both an input and an output")
        noise_columns = _noise_columns(table, roles.noise, outputs)
        _require_apart(
            noise_columns.values(),
            named_inputs + outputs,
            as_both="noise and an input or output too",
        )
        derivatives = gradient_columns(table, outputs, asked=roles.gradients)
        conditions = conditions_of(table, roles)
        roles = replace(roles, keep=[*roles.keep, *conditions])

        flags: list[str] = []
        inputs = [name for name in table.cells if name in named_inputs]
        if not inputs:
            results = _result_columns(table, outputs, noise=noise_columns, derivatives=derivatives)
            inputs = inputs_of(table, roles, outputs=results, flags=flags)
        if not inputs:
            raise InputError(f"{table.name} needs an input column beside {outputs[0]!r}.")
        y, pending = _read_outputs(table, outputs, codes=roles.failed)

        choices = set(named_choices)
        choices.update(name for name, entry in roles.known.items() if isinstance(entry, Choice))
        choices.update(filter(table.is_text, inputs))
        numeric = [name for name in inputs if name not in choices and name not in conditions]
        exempt = inputs if own_columns(table) or library else declared(table, roles)
        dependent = _dependent_columns(table, numeric, exempt)
        for name, words, _ in dependent:
            flags.append(f"The column {name!r} is {words}, so it is left out as dependent; {KEEP}.")
            inputs.remove(name)

        x = _read_inputs(table, inputs, choices=choices, conditions=conditions)
        _unify_spellings(x, roles.keep_case, remarks=table.remarks, flags=flags)
        stds = {name: _read_stds(table, column) for name, column in noise_columns.items()}
        given = _given_inputs(table, roles, x=x, outputs=outputs)
        gradients = {
            output: _read_gradients(table, columns, inputs)
            for output, columns in derivatives.items()
            if output in outputs
        }
        space = space_of(
            table, x, roles, outputs=outputs, library=library, given=given, conditions=conditions
        )
        return cls(
            space=space,
            x=x,
            y=y,
            pending=pending,
            flags=flags,
            noise=pd.DataFrame(stds, index=y.index),
            gradients=gradients,
            dependent=dependent,
        )

    @property
    def succeeded(self) -> "pd.Series[bool]":
        """True for the runs that gave any output."""
        return self.y.notna().any(axis=1)

    @property
    def digits(self) -> dict[str, int]:
        """The digits in which each continuous input can be set, as `Study.ask` takes them."""
        digits = {}
        for name, entry in self.space.inputs.items():
            if entry.width and not entry.discrete:
                values = self.x[name].dropna().tolist() or [entry.high]
                digits[name] = digits_of(values, entry)
        return digits

    def describe(self) -> list[str]:
        """Return sentences that give the counts of runs, and the bounds."""
        done = self.succeeded.sum()
        pending = self.pending.sum()
        failed = len(self.y) - done - pending
        sentences = [f"Read {done} results, {failed} failed runs and {pending} pending ones."]
        partial = done - self.y.notna().all(axis=1).sum()
        if partial:
            sentences.append(f"{partial} results lack some outputs, and count for the others.")
        ranges = (f"{name}={short_form(entry)}" for name, entry in self.space.inputs.items())
        sentences.append(f"Bounds: {', '.join(ranges)}.")
        numeric = map(str, self.x.select_dtypes("number"))
        continuous = [name for name in numeric if not self.space.inputs[name].discrete]
        whole = ", ".join(name for name in continuous if (self.x[name] % 1 == 0).all())
        if whole:
            sentences.append(f"Taken as continuous, though whole so far: {whole}; see --integer.")
        return sentences


def _require_apart(columns: Iterable[str], others: list[str], as_both: str) -> None:
    """Refuse any of the `columns` that is among the `others`, and so would have two roles."""
    for name in columns:
        if name in others:
            raise InputError(f"The column {name!r} cannot be {as_both}.")


def _noise_columns(table: Table, given: Sequence[str], outputs: list[str]) -> dict[str, str]:
    """Return the column of stds for each output that has one: as `given` or in a study's table."""
    if len(given) > len(outputs):
        raise InputError(
            f"--noise names {len(given)} columns, but there are {len(outputs)} outputs."
        )
    columns = {}
    if own_columns(table):
        columns = {name: f"{name}_noise" for name in outputs if f"{name}_noise" in table.cells}
    for output, column in zip(outputs, given, strict=False):
        if "=" in column and not table.match(column):
            name, _, column = column.rpartition("=")
            output = table.find(name)
        if output not in outputs:
            raise InputError(f"--noise is for an output, and {output!r} is not one.")
        columns[output] = table.find(column)
    return columns


def _result_columns(
    table: Table, outputs: list[str], noise: dict[str, str], derivatives: dict[str, dict[str, str]]
) -> list[str]:
    """Return the columns that a run gives, and that therefore cannot be inputs."""
    results = [*outputs, *noise.values()]
    for by_input in derivatives.values():
        results += by_input.values()
    if own_columns(table):  # a study writes its inputs first, and nothing but results after them
        columns = list(table.cells)
        first_output = min(map(columns.index, outputs))
        results += columns[first_output:]
    return results


def _read_outputs(
    table: Table, outputs: list[str], codes: Sequence[float]
) -> tuple[pd.DataFrame, "pd.Series[bool]"]:
    """Return the results, with NaN for a run that gave one of the `codes`, and the pending runs."""
    advice = ", or write NaN for a failed run and nothing for a pending one"
    y = pd.DataFrame({name: table.results(name, advice) for name in outputs})
    has_code = y.map(lambda value: is_code(value, codes)).any(axis=1)
    y = y.where(np.isfinite(y)).mask(has_code, axis=0)
    written = pd.DataFrame({name: table.cells[name] for name in outputs})
    pending = written.eq("").all(axis=1)
    study_columns = own_columns(table)
    if study_columns:  # a study keeps the code that a failed run's simulator gave
        failed = pd.Series(table.cells[study_columns[0]]) == "failed"
        errors = pd.Series(table.text(study_columns[-1]))
        y = y.mask(failed & errors.str.contains(CODE_FAULT), axis=0)
        pending = pending & ~failed
    for name in outputs:
        if y[name].isna().all():
            raise InputError(f"The column {name!r} of {table.name} holds no result yet.")
    return y, pending


def _dependent_columns(table: Table, numeric: list[str], exempt: list[str]) -> list[Dependent]:
    values = pd.DataFrame({name: table.numbers(name, INPUT_ADVICE) for name in numeric})
    return dependents(values, exempt)


def _read_inputs(
    table: Table, inputs: list[str], choices: set[str], conditions: Conditions
) -> pd.DataFrame:
    columns = {
        name: input_values(table, name, is_choice=name in choices, conditional=name in conditions)
        for name in inputs
    }
    return pd.DataFrame(columns)


def _read_stds(table: Table, name: str) -> list[float]:
    values = table.numbers(name, ", or leave the cell empty if the noise is not known")
    for cell, value in zip(table.cells[name], values, strict=True):
        if value < 0 or math.isinf(value):
            raise InputError(f"{table.place(name, cell)} is a std, so it cannot be {cell!r}.")
    return values


def _read_gradients(table: Table, columns: dict[str, str], inputs: list[str]) -> pd.DataFrame:
    """Return one output's derivatives, from their `columns` by input."""
    values = {name: table.numbers(column) for name, column in columns.items() if name in inputs}
    return pd.DataFrame(values, index=pd.RangeIndex(len(table.lines)))


def _given_inputs(
    table: Table, roles: Roles, x: pd.DataFrame, outputs: list[str]
) -> dict[str, Input]:
    """Return the inputs that do not come from the table's values, and put their options in `x`.

    Those are the fidelity, and the known inputs of a study that no option changes.
    """
    changed = declared(table, replace(roles, inputs=(), keep=(), fixed=()))
    changed += names(table, roles.log)
    given = {
        name: entry for name, entry in roles.known.items() if name in x and name not in changed
    }
    for name, entry in given.items():
        if isinstance(entry, Choice):
            options = [option_of(entry, label) if pd.notna(label) else None for label in x[name]]
            x[name] = pd.Series(options, dtype=object)
    if roles.fidelity:
        name, fidelity, levels = read_fidelity(table, roles.fidelity)
        _require_apart([name], outputs, as_both="both the fidelity and an output")
        given[name] = fidelity
        x[name] = levels
    return given


def _unify_spellings(
    x: pd.DataFrame, keep_case: bool, remarks: list[str], flags: list[str]
) -> None:
    """Give each option in `x` its commonest spelling, and flag those that may be one as well."""
    for name in map(str, x.select_dtypes(exclude="number")):
        groups = labels.spellings(x[name].dropna(), keep_case)
        x[name] = x[name].map({label: group[0] for group in groups for label in group})
        for group in groups:
            if len(group) > 1:
                differ_in_case = len(labels.spellings(group, keep_case=True)) > 1
                advice = "; --keep-case keeps them apart" if differ_in_case else ""
                remarks.append(f"In {name!r}, {_listed(group)} are one option{advice}.")
        for group in labels.lookalikes(x[name].dropna()):
            flags.append(
                f"The options {_listed(group)} of {name!r} differ only by a full stop, a space or "
                "a hyphen, and are kept apart."
            )


def _listed(options: list[str]) -> str:
    return " and ".join(map(repr, options))
