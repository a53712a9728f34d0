"""Which columns of a table are inputs, and which only number, date or label its rows."""

import math
import re
import shlex

import numpy as np

from gpsample.core import InputError, numbers
from gpsample.io.tables.columns import Roles, is_prediction, names, own_columns
from gpsample.io.tables.table import Table

KEEP = "--keep or --inputs keeps it"
_NUMBERED = r"[\W_]*(?:id|no|nr|num|number|index)?[\W_]*"
# These number the runs even if rows share a number. The others may then be inputs.
_RUN = re.compile(rf"(?:run|trial|specimen|job|experiment|rep|replicate|seed){_NUMBERED}", re.I)
_COUNTER = re.compile(
    rf"(?:row|case|test|sample|sim|simulation|exp|iteration|eval|mc|dp|design.?point){_NUMBERED}"
    r"|(?:id|index|idx|no|nr|number|name|obs|order)[\W_]*|#",
    re.IGNORECASE,
)
_ALSO_AN_INPUT = re.compile(r"order|number", re.IGNORECASE)  # as of a filter, or of teeth
# What Minitab, JMP, Design-Expert and R add to a design. Some are plain words, and need company.
_DESIGN = re.compile(
    r"(?:std|standard|run)[\W_]*order|pt[\W_]*type|center[\W_]*pt|run\.no(?:\..*)?", re.IGNORECASE
)
_BESIDE_DESIGN = re.compile(r"blocks?|std|pattern|space[\W_]*type", re.IGNORECASE)
_NOTES = re.compile(r"(?:remark|note|comment|description)s?|bemerkung(?:en)?|kommentar", re.I)
_WITH_UNIT = re.compile(r"[-+]?(?:\d+ |\d*[.,]\d+ ?)[^\d\s.,]\S{0,7}")  # as 0.52 mm
_CLOCK = re.compile(r"(?:.*[\W_])?(?:date|timestamp|datetime)", re.IGNORECASE)
_DESIGN_POINT = re.compile(r"DP ?\d+.*")  # as ANSYS labels its runs
_CONVINCING = 6  # rows that all differ, or that count up, as an input's seldom do


def inputs_of(table: Table, roles: Roles, outputs: list[str], flags: list[str]) -> list[str]:
    """Return the columns that are nothing else, and add to `flags` for each that is left out."""
    study_columns = own_columns(table)
    excluded = {*outputs, *names(table, roles.ignore), *study_columns}
    candidates = [
        name
        for name in table.cells
        if not (name in excluded or is_prediction(table, name) or table.is_empty(name))
    ]
    declared_inputs = declared(table, roles)
    if len(candidates) == 1 or study_columns:  # a study's table has no other bookkeeping
        return candidates
    inputs = []
    for name in candidates:
        kind = "" if name in declared_inputs else _kind_of_bookkeeping(table, name)
        if kind:
            flags.append(f"The column {name!r} looks like {kind}, and is left out; {KEEP}.")
        else:
            inputs.append(name)
    return inputs


def names_runs(name: str) -> bool:
    """Return whether `name` is one that a column of run numbers has, such as "Run no."."""
    return bool(_RUN.fullmatch(name) or _COUNTER.fullmatch(name))


def annotates_rows(table: Table, name: str) -> bool:
    """Return whether the column dates, annotates or counts the rows, so says nothing of runs."""
    if _dates_rows(table, name) or _NOTES.fullmatch(name):
        return True
    return names_runs(name) and len(set(table.cells[name])) == len(table.lines)


def number_or_input(table: Table, name: str, why: str) -> InputError:
    """Return the refusal of a column that may number the runs, for the reason `why`."""
    argument = shlex.quote(name)
    return InputError(
        f"In {table.name}, {name!r} may number the runs or be an input, as {why}; give "
        f"--ignore {argument} for a run number or --keep {argument} for an input."
    )


def declared(table: Table, roles: Roles) -> list[str]:
    """Return the columns that some option treats as inputs."""
    columns = []
    for text in [*roles.bounds, *roles.step, *roles.levels, *roles.fixed]:
        column = table.match(text.rpartition("=")[0] or text)
        if column:
            columns.append(column)
    for listed in roles.inputs, roles.keep, roles.integer, roles.choice, roles.periodic:
        columns += names(table, listed)
    return columns


def _kind_of_bookkeeping(table: Table, name: str) -> str:
    """Return what the column seems to be, or "" for an input. One that may be either is refused."""
    cells = [cell for cell in table.text(name) if cell]
    if _dates_rows(table, name):
        return "a date"
    if name == "interface" and "eval_id" in table.cells:
        return "Dakota's name for the simulator"
    if _describes_design(table, name, cells):
        return "a design's bookkeeping"
    if table.is_text(name):
        return _kind_of_text(table, name, cells)
    return "a run number" if _numbers_runs(table, name, cells) else ""


def _dates_rows(table: Table, name: str) -> bool:
    return table.is_date(name) or bool(_CLOCK.fullmatch(name))


def _describes_design(table: Table, name: str, cells: list[str]) -> bool:
    """Return whether the column is one that a program for designing experiments adds."""
    if _DESIGN.fullmatch(name):
        return True
    if not _BESIDE_DESIGN.fullmatch(name):
        return False
    is_design = any(_DESIGN.fullmatch(column) or column == "Run" for column in table.cells)
    return is_design and (_are_whole(_values(cells)) or not any(map(numbers.is_number, cells)))


def _kind_of_text(table: Table, name: str, cells: list[str]) -> str:
    """Return what a column of words seems to be, or "" for a choice."""
    if _NOTES.fullmatch(name):
        return "notes"
    if len(set(cells)) < len(cells):
        return ""
    is_long = len(cells) >= _CONVINCING
    if is_long and all(map(_WITH_UNIT.fullmatch, cells)):
        raise InputError(
            f"{table.place(name, cells[0])} has {cells[0]!r}; move the unit to the header, or "
            "give the column to --choice or --ignore."
        )
    return "a label" if is_long or all(map(_DESIGN_POINT.fullmatch, cells)) else ""


def _numbers_runs(table: Table, name: str, cells: list[str]) -> bool:
    """Return whether a column of numbers only counts the runs, or refuse it if that is unclear."""
    values = _values(cells)
    are_whole = _are_whole(values)
    all_differ = len(set(cells)) == len(cells)
    if are_whole and all_differ and _ALSO_AN_INPUT.fullmatch(name) and np.ptp(values) >= len(cells):
        raise number_or_input(table, name, "its numbers are not consecutive")
    if are_whole and (_RUN.fullmatch(name) or (names_runs(name) and all_differ)):
        return True
    if _counts_after_a_dot(cells, is_named=names_runs(name)):
        return True
    if are_whole and len(cells) >= _CONVINCING and (np.diff(values) == 1).all():
        raise number_or_input(table, name, "it counts up by one")
    return False


def _values(cells: list[str]) -> list[float]:
    """Return the cells' numbers, with a decimal point where they may have one, or NaN."""
    column = map(numbers.readings, cells)
    return [readings.get(".", readings.get(",", math.nan)) for readings in column]


def _are_whole(values: list[float]) -> bool:
    return all(value >= 0 and value.is_integer() for value in values)


def _counts_after_a_dot(cells: list[str], is_named: bool) -> bool:
    """Return whether they go 0.1, 0.2 … 0.9, 0.10, 0.11. A spreadsheet makes 0.1 of the tenth.

    Unless the column `is_named` as a counter, only a count beyond 9 tells it from steps of 0.1.
    """
    if len(cells) < 3 or not all(re.fullmatch(r"\d+\.\d+", cell) for cell in cells):
        return False
    count = 0
    highest = 0
    previous_group = None
    for cell in cells:
        group, number = cell.split(".")
        count = count + 1 if group == previous_group else min(int(number), 1)
        if number not in (str(count), str(count).rstrip("0")):
            return False
        previous_group = group
        highest = max(highest, count)
    return is_named or highest >= 10
