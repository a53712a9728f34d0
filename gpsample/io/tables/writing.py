"""Writing tables that a spreadsheet will not run."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from gpsample.core.digits import digits_for

_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_FEWEST_DIGITS = 7


def guarded(cell: Any) -> Any:
    """Return `cell`, with an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(text: str) -> str:
    """Return the text that `guarded` was given."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


def to_csv(table: pd.DataFrame) -> str:
    """Return `table` as CSV with a header, in which no cell is a formula."""
    safe = table.rename(columns=guarded)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = pd.Series(map(guarded, safe[name]), index=safe.index, dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def csv_file(table: pd.DataFrame) -> bytes:
    """Return `table` as the content of a CSV file."""
    return to_csv(table).encode(errors="replace")


def rounded(table: pd.DataFrame, spans: Mapping[str, float] = {}) -> pd.DataFrame:
    """Return `table` with its floats cut to seven digits, or more for their `spans` by column."""
    shortened = table.copy()
    for name in map(str, table.select_dtypes("float")):
        shortened[name] = [_rounded(value, spans.get(name, 0)) for value in table[name]]
    return shortened


def _rounded(value: float, span: float) -> float:
    digits = digits_for(value, span, least=_FEWEST_DIGITS)
    return float(f"{value:.{digits}g}")


def beside(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of both. One of `more` whose name is taken gets an underscore added."""
    return table.join(more.rename(columns=lambda name: f"{name}_" if name in table else name))
