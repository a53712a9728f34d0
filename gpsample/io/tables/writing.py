"""Writing tables that a spreadsheet will not run."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from gpsample.core.digits import digits_for

_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def guarded(cell: Any) -> Any:
    """`cell`, with an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(text: str) -> str:
    """The text that `guarded` was given."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


def to_csv(table: pd.DataFrame) -> str:
    """`table` as CSV with a header."""
    safe = table.rename(columns=guarded)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = pd.Series(map(guarded, safe[name]), safe.index, object)
    return safe.to_csv(index=False, lineterminator="\n")


def csv_file(table: pd.DataFrame) -> bytes:
    """`table` as the content of a CSV file."""
    return to_csv(table).encode(errors="replace")


def rounded(table: pd.DataFrame, spans: Mapping[str, float] = {}) -> pd.DataFrame:
    """`table` with its floats cut to seven digits, or to more for their `spans` by column."""

    def cut(name: str) -> list[float]:
        return [float(f"{v:.{digits_for(v, spans.get(name, 0), 7)}g}") for v in table[name]]

    return table.assign(**{str(name): cut(str(name)) for name in table.select_dtypes("float")})


def beside(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """The columns of both. One of `more` whose name is taken gets an underscore added."""
    return table.join(more.rename(columns=lambda name: name + "_" * (name in table)))
