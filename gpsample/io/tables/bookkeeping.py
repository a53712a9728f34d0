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
_MEASURED = re.compile(r"[-+]?(?:\d+ |\d*[.,]\d+ ?)[^\d\s.,]\S{0,7}")  # as 0.52 mm
_CLOCK = re.compile(r"(?:.*[\W_])?(?:date|timestamp|datetime)", re.IGNORECASE)


def inputs_of(table: Table, roles: Roles, outputs: list[str], flags: list[str]) -> list[str]:
    """The columns that are nothing else, with a flag for each that is left out."""
    out = {*outputs, *names(table, roles.ignore), *own_columns(table)}
    out |= {name for name in table.cells if is_prediction(table, name)}
    rest = [name for name, cells in table.cells.items() if name not in out and {*cells} != {""}]
    kept, inputs = declared(table, roles), []
    for name in rest:
        sure = name in kept or len(rest) == 1 or own_columns(table)
        kind = "" if sure else _likeness(table, name)
        if kind:
            flags.append(f"The column {name!r} looks like {kind}, and is left out; {KEEP}.")
        else:
            inputs.append(name)
    return inputs


def names_runs(name: str) -> bool:
    """Whether the column is called what a column of run numbers is, such as "Run no."."""
    return bool(_RUN.fullmatch(name) or _COUNTER.fullmatch(name))


def annotates_rows(table: Table, name: str) -> bool:
    """Whether the column dates, annotates or counts the rows, and so says nothing of their runs."""
    if table.is_date(name) or _CLOCK.fullmatch(name) or _NOTES.fullmatch(name):
        return True
    return names_runs(name) and len({*table.cells[name]}) == len(table.lines)


def number_or_input(table: Table, name: str, why: str) -> InputError:
    """The refusal of a column that may number the runs, for the reason `why`."""
    flag = shlex.quote(name)
    return InputError(
        f"In {table.name}, {name!r} may number the runs or be an input, as {why}; give "
        f"--ignore {flag} for a run number or --keep {flag} for an input."
    )


def declared(table: Table, roles: Roles) -> list[str]:
    """The columns that some option treats as inputs."""
    assigned = (*roles.bounds, *roles.step, *roles.levels, *roles.fixed)
    named = [table.match(text.rpartition("=")[0] or text) for text in assigned]
    groups = roles.inputs, roles.keep, roles.integer, roles.choice, roles.periodic
    return [*filter(None, named), *(name for group in groups for name in names(table, group))]


def _likeness(table: Table, name: str) -> str:
    """What the column seems to be, or nothing for an input. One that may be either is refused."""
    cells = [cell for cell in table.text(name) if cell]
    readings = [*map(numbers.readings, cells)]
    values = [own.get(".", own.get(",", math.nan)) for own in readings]
    whole, distinct = all(v >= 0 and v.is_integer() for v in values), len({*cells}) == len(cells)
    if table.is_date(name) or _CLOCK.fullmatch(name):
        return "a date"
    if name == "interface" and "eval_id" in table.cells:
        return "Dakota's name for the simulator"
    designed = any(_DESIGN.fullmatch(own) or own == "Run" for own in table.cells)
    if _DESIGN.fullmatch(name) or (
        designed and _BESIDE_DESIGN.fullmatch(name) and (whole or not any(readings))
    ):
        return "a design's bookkeeping"
    if table.is_text(name):
        if _NOTES.fullmatch(name):
            return "notes"
        if distinct and len(cells) > 5 and all(map(_MEASURED.fullmatch, cells)):
            raise InputError(
                f"{table.place(name, cells[0])} has {cells[0]!r}; move the unit to the header, or "
                "give the column to --choice or --ignore."
            )
        numbered = all(re.fullmatch(r"DP ?\d+.*", cell) for cell in cells)  # ANSYS's design points
        return "a label" if distinct and (len(cells) > 5 or numbered) else ""
    named = names_runs(name)
    if whole and distinct and _ALSO_AN_INPUT.fullmatch(name) and np.ptp(values) >= len(cells):
        raise number_or_input(table, name, "its numbers are not consecutive")
    if whole and (_RUN.fullmatch(name) or (named and distinct)):
        return "a run number"
    if _counts_after_a_dot(cells, named):
        return "a run number"
    if whole and len(cells) > 5 and {*np.diff(values)} == {1}:
        raise number_or_input(table, name, "it counts up by one")
    return ""


def _counts_after_a_dot(cells: list[str], named: bool) -> bool:
    """Whether they go 0.1, 0.2 … 0.9, 0.10, 0.11. A spreadsheet makes 0.1 of the tenth."""
    found = [re.fullmatch(r"(\d+)\.(\d+)", cell) for cell in cells]
    if len(cells) < 3 or not all(found):
        return False
    count, before, longest = 0, None, 0
    for head, tail in (match.groups() for match in found if match):
        count = count + 1 if head == before else min(int(tail), 1)
        if tail not in (str(count), str(count).rstrip("0")):
            return False
        before, longest = head, max(longest, count)
    return named or longest >= 10
