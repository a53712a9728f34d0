"""Telling inputs from outputs, and finished runs from pending ones, in a table of text cells."""

import math
from typing import NamedTuple

import pandas as pd

from gpsample.errors import InputError, unknown

PREDICTIONS = ("predicted_mean", "predicted_std", "probability")
_RUN_COLUMNS = ("status", "batch", "propose_seconds", "simulate_seconds", "error")


class Results(NamedTuple):
    """A table as numbers."""

    x: pd.DataFrame
    y: "pd.Series[float]"  # NaN where the run failed or is pending
    pending: "pd.Series[bool]"


def split_results(table: pd.DataFrame, output: str) -> Results:
    """Take `output` as the result, and as inputs all other columns that gpsample did not add.

    An empty output is a pending run, and NaN is a failed one.
    """
    if output not in table.columns:
        raise unknown("column", output, table.columns)
    is_run = set(_RUN_COLUMNS) <= set(table.columns)
    added = {output, *(_RUN_COLUMNS if is_run else ())}
    added |= set(PREDICTIONS) if PREDICTIONS[0] in table.columns else set()
    inputs = [name for name in table.columns if name not in added]
    if not inputs:
        raise InputError(f"The table needs at least one input column beside {output!r}.")
    x = pd.DataFrame({name: _numbers(table[name], finite=True) for name in inputs})
    pending = table["status"] == "pending" if is_run else table[output] == ""
    y = _numbers(table[output].replace("", "nan"), finite=False)
    return Results(x, y.where(y.abs() < math.inf), pending)


def _numbers(cells: "pd.Series[str]", finite: bool) -> "pd.Series[float]":
    def number(line: object, cell: str) -> float:
        try:
            if math.isfinite(value := float(cell)) or not finite:
                return value
        except ValueError:
            pass
        found = repr(cell) if cell else "nothing"
        raise InputError(f"Line {line}, column {cells.name!r} must hold a number, but has {found}.")

    return pd.Series([number(line, cell) for line, cell in cells.items()], cells.index)
