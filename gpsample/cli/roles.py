"""Telling an input from a result, for a column that the user has not said to be either."""

import re
import warnings

import pandas as pd

from gpsample.analysis.emulator import Emulator
from gpsample.models.kriging.settings import Kriging
from gpsample.question import Choice, Real, formulas
from gpsample.tables import Table
from gpsample.tables.relations import relations

_MOST_ROWS, _MOST_OPTIONS = 200, 50
_SOME, _NEARLY_ALL = 0.3, 0.9  # of a column's variance, that the inputs predict


def limited_inputs(
    table: Table, limited: list[str], inputs: list[str], outputs: list[str]
) -> list[str]:
    """Those of the `limited` columns that are inputs, given the sure `inputs` and `outputs`.

    A result is blank in a run without results, or stands beyond an output, or can be predicted.
    """
    order, found = [*table.cells], list[str]()
    results = zip(*(table.cells[name] for name in outputs), strict=True)
    unrun = [{*row} == {""} for row in results]
    for name in sorted(limited, key=order.index):
        if table.is_flag(name) or pd.isna(table.numbers(name)).any():
            continue
        others, place = [*inputs, *found], order.index(name)
        spans = [range(*sorted([place, order.index(other)])) for other in others]
        beyond = bool(spans) and all(any(order[i] in outputs for i in span) for span in spans)
        among = any(other in inputs for other in order[place:]) and not beyond
        share = 0.0 if any(unrun) else predicted_share(table, name, others)
        if share is None:  # too few rows to tell
            is_input = among
        else:
            is_input = share < _SOME or (not beyond and _is_part(table, name, [*inputs, *limited]))
            is_input &= any(unrun) or not beyond or order.index(outputs[0]) == 0
        if is_input:
            found.append(name)
            table.remark(f"{name!r} is taken for an input with a rule; --output makes it a result.")
        elif not (beyond and share and share >= _SOME):
            table.remark(f"{name!r} is taken for a result; --keep makes it an input with a rule.")
    return found


def earlier_results(table: Table, inputs: list[str]) -> list[str]:
    """The last of the `inputs` of a study's own table that are results after all.

    Such a one is blank where a run failed, or is predicted by the columns before it. Only the
    initial design counts, as later points follow the valleys.
    """
    batch = [name for name in table.cells if name.rstrip("_") == "batch"][-1]
    designed = [cell == "0" for cell in table.text(batch)]
    for place, name in enumerate(inputs):
        if not place or table.is_text(name) or _is_part(table, name, inputs):
            continue
        blank = pd.isna(table.numbers(name)).any()
        if blank or (predicted_share(table, name, inputs[:place], designed) or 0) > _NEARLY_ALL:
            results = ", ".join(map(repr, inputs[place:]))
            table.remark(f"Left out as further results: {results}; --inputs lists the inputs.")
            return inputs[place:]
    return []


def predicted_share(
    table: Table, name: str, inputs: list[str], rows: list[bool] | None = None
) -> float | None:
    """Q² of a column as predicted from the `inputs`; None if there are too few `rows` to tell."""
    frame = _frame(table, [*inputs, name])
    frame = (frame if rows is None else frame[rows]).dropna().iloc[:_MOST_ROWS]
    space = {
        other: Real(frame[other].min(), frame[other].max())
        if pd.api.types.is_numeric_dtype(frame[other])
        else Choice(sorted({*frame[other]}))
        for other in inputs
        if frame[other].nunique() > 1
        and not (table.is_text(other) and frame[other].nunique() > _MOST_OPTIONS)
    }
    if not space or len(frame) < 2 * len(space) + 3:
        return None if space else 0.0
    with warnings.catch_warnings(action="ignore"):
        model = Emulator.fit(
            space, frame, frame[[name]], kriging=Kriging(warp="auto"), device="cpu", by_row=True
        )
    return model.diagnose().q2


def _is_part(table: Table, name: str, columns: list[str]) -> bool:
    """Whether the column is a part of a mixture, whose parts add up to a constant."""
    found = relations(_frame(table, columns).select_dtypes("number").dropna())
    return any(name in formulas.names_in(text) and not re.search(r" [-*] ", text) for text in found)


def _frame(table: Table, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({n: table.text(n) if table.is_text(n) else table.numbers(n) for n in names})
