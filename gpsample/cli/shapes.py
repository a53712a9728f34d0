"""What the table commands make of curves, of a second file, of scatter and of measurements."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gpsample.cli.sheets import Columns, Form
from gpsample.core import InputError, options
from gpsample.question import Input, Levels, Real, Space
from gpsample.question.match import Match
from gpsample.question.scattered import RandomInput
from gpsample.tables import Table
from gpsample.tables.columns import assignments, names
from gpsample.tables.curves import Curves, from_long, from_wide, joined
from gpsample.tables.measured import measurements_in


def by_run(table: Table, columns: Columns) -> tuple[Table, Columns, Curves]:
    """The table with a row for each run, the options that are then left, and its curves."""
    outputs, ignored, curves = columns.output or [], columns.ignore or [], Curves()
    if columns.results is not None:
        results = Form().read(columns.results)
        shared, before = [name for name in table.cells if name in results.cells], [*table.cells]
        table = joined(table, results, columns.key)
        outputs = outputs or [n for n in table.cells if n not in (*before, columns.axis)]
        # One column that both have only names the run; several are the inputs themselves.
        ids = (
            [table.find(columns.key)] if columns.key else shared * (len(shared) == 1 < len(before))
        )
    else:
        ids = [table.find(columns.key)] if columns.key else []
    if any("*" in pattern for pattern in outputs):
        if columns.axis is not None:
            raise InputError(
                "--axis is for a row at each place, and a pattern for a column at each."
            )
        table, outputs, curves = from_wide(table, outputs)
    elif columns.axis is not None:
        table, curves = from_long(table, outputs, columns.axis, ignored)
    ignored = [*ignored, *(name for name in ids if name not in names(table, columns.inputs or ()))]
    return table, replace(columns, output=outputs, ignore=ignored), curves


def with_curves(y: pd.DataFrame, curves: Curves) -> dict[str, Any]:
    """The results by name, with each of the `curves` in place of its stand-in where it has one."""
    found: dict[str, Any] = {str(name): y[name].to_numpy() for name in y}
    for name, own in curves.items():
        found[name] = [own[row] if pd.notna(mean) else mean for row, mean in y[name].items()]  # type: ignore[call-overload]
    return found


def formulas_of(texts: Sequence[str] | None) -> dict[str, str]:
    """What each NAME=FORMULA of --derived says."""
    for text in (text for text in texts or () if "=" not in text):
        raise InputError(f"--derived must look like 'peak=max(V)', not {text!r}.")
    return {name.strip(): own for name, _, own in (text.partition("=") for text in texts or ())}


def with_scatter(table: Table, space: Space, texts: Sequence[str]) -> Space:
    """`space` with each NAME=STD of --scatter as a tolerance, and NAME=norm:mean=5:std=1 random."""
    changed: dict[str, Input] = {}
    for whole in texts:
        head, *parameters = re.split(r":(?=\w+=[^=]*(?:$|:))", whole)
        ((name, text),) = assignments(table, [head], "--scatter", "NAME=STD").items()
        if not isinstance(entry := space.inputs.get(name), Real | Levels):
            raise InputError(f"--scatter is for an input of numbers, and {name!r} is none.")
        if text[:1].isalpha():
            pairs = (part.partition("=") for part in parameters)
            own: dict[str, Any] = {key: options.literal(value) for key, _, value in pairs}
            changed[name] = RandomInput(text, **own)
        else:
            changed[name] = replace(entry, std=options.literal(text))
    return space.with_inputs(changed)


def match_of(table: Table, columns: Columns, curves: Curves, path: str) -> Match:
    """The goal of matching the measurements in the file at `path`."""
    measured, outputs = Form().read(path), names(table, columns.output or ())
    data, noise = measurements_in(measured, outputs, [*curves], columns.axis)
    table.remarks += measured.remarks
    return Match(data, noise)
