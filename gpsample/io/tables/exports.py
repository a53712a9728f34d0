"""The habits of particular programs: ANSYS, COMSOL, Dakota, LTspice and oscilloscopes."""

import math
import re
from collections.abc import Iterator

from gpsample.core import InputError
from gpsample.core.numbers import Cell, is_number, readings, value
from gpsample.io.tables.rows import Row

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SPICE_POWERS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "n": -9, "p": -12, "f": -15}
_SPICE_POWERS |= dict.fromkeys("uµμ", -6)
_SPICE_SETTING = re.compile(rf"(\S+)=({_NUMBER})((?i:meg|[tgkmuµμnpf]))?")
_SPICE_STEP = re.compile(r"^(?:Step Information:|\.step) +(.*)", re.MULTILINE)
_SPICE_RESULT = re.compile(r" *(\d+)\t *([^\t]+)")  # a step's number, and what was measured
_ANSYS_PARAMETER = re.compile(r"(P\d+) - (.+?)(?: *\[([^\[]*)\])?")
# Two numbers in one cell, and what to call them.
_PAIRS = {
    re.compile(rf"\(({_NUMBER})dB,({_NUMBER})\D{{0,2}}\)"): ("dB", "phase"),
    re.compile(rf"({_NUMBER})(?=[-+])({_NUMBER})[ij]"): ("real", "imag"),
}
# How many rows are searched for each habit.
_OSCILLOSCOPE_ROWS = 50
_ANSYS_ROWS = 1000
_PAIR_ROWS = 100


def as_plain_table(text: str) -> str:
    """Return a program's export as an ordinary table, with each row still on its own line."""
    text = re.sub(r"\A\s*%(?=(?:eval|mc)_id\s)", "", text)  # Dakota
    text = re.sub(r'^\((".*")\) *$', r"\1", text, count=1, flags=re.MULTILINE)  # Fluent
    text = re.sub(r"^```\w* *$", "", text, flags=re.MULTILINE)  # a fence of Markdown
    if not _SPICE_STEP.search(text):
        return text
    lines = text.split("\n")
    return "\n".join(_spice_measurements(lines) if _is_spice_log(text) else _spice_waveforms(lines))


def added_columns(text: str) -> int:
    """Return how many columns `as_plain_table` puts before those that `text` has."""
    if _is_spice_log(text):
        return 0
    step = _SPICE_STEP.search(text)
    return len(_spice_parameters(step[0])) if step else 0


def _is_spice_log(text: str) -> bool:
    return "\nMeasurement: " in text


def _spice_parameters(line: str) -> dict[str, str]:
    """Return the parameters that a `line` of LTspice sets, if any, with 4.7K as 4.7e3."""
    if not _SPICE_STEP.match(line):
        return {}
    return {
        name: f"{number}e{_SPICE_POWERS[prefix.lower()]}" if prefix else number
        for name, number, prefix in _SPICE_SETTING.findall(line)
    }


def _spice_waveforms(lines: list[str]) -> Iterator[str]:
    """Yield the `lines` of a stepped simulation's export, with a column for each parameter."""
    parameters = next(filter(None, map(_spice_parameters, lines)), {})
    yield "\t".join([*parameters, lines[0]])
    for line in lines[1:]:
        parameters = _spice_parameters(line) or parameters
        is_data = line != "" and not _SPICE_STEP.match(line)
        yield "\t".join([*parameters.values(), line]) if is_data else ""


def _spice_measurements(lines: list[str]) -> list[str]:
    """Return a log of stepped measurements as a table, with each row on the line of its step."""
    steps = {index: row for index, row in enumerate(map(_spice_parameters, lines)) if row}
    rows = list(steps.values())
    measurement = ""
    for line in lines:
        if line.startswith("Measurement: "):
            measurement = line.removeprefix("Measurement: ").strip()
        result = _SPICE_RESULT.match(line)
        if measurement and result and 0 < int(result[1]) <= len(rows):
            rows[int(result[1]) - 1][measurement] = result[2].strip().replace("failed", "NaN")

    names = list(dict.fromkeys(name for row in rows for name in row))
    table = [""] * len(lines)
    for index, row in steps.items():
        table[index] = "\t".join(row.get(name, "NaN") for name in names)
    # The header takes the place of the first line, unless that is a step's.
    return ["\t".join(names), *(table if table[0] else table[1:])]


def with_times(rows: list[Row], decimal: str | None, name: str) -> list[Row]:
    """Return `rows`, with seconds in place of an oscilloscope's sample numbers if it has those.

    Such a file begins with "X,CH1,Start,Increment" above "Sequence,Volt,-6e-4,1e-6".
    """
    top = _oscilloscope_header(rows)
    if top is None or len(rows) < top + 3:
        return rows
    header, units, *body = rows[top:]
    width = len(header.cells) - 2
    if is_number(units.at(0)) or width < 2 or any(len(row.cells) > width for row in body):
        return rows  # an ordinary table that has columns of these names

    def number_at(row: Row, place: int) -> float:
        number = value(readings(row.at(place)), decimal)
        if number is None or not math.isfinite(number):
            raise InputError(
                f"Line {row.line}, column {header.cells[place]!r} of {name} must hold a number "
                f"that gives the time, but has {row.at(place)!r}; correct it."
            )
        return number

    start = number_at(units, width)
    increment = number_at(units, width + 1)
    timed = rows[:top]
    timed.append(header._replace(cells=header.cells[:width]))
    timed.append(Row.of(units.line, ["s", *units.cells[1:width]]))
    for row in body:
        seconds = start + increment * number_at(row, 0)
        timed.append(row._replace(cells=[seconds, *row.cells[1:]]))
    return timed


def _oscilloscope_header(rows: list[Row]) -> int | None:
    """Return the index of the row that ends in "Start" and "Increment", if there is one."""
    for index, row in enumerate(rows[:_OSCILLOSCOPE_ROWS]):
        if [str(cell).lower() for cell in row.cells[-2:]] == ["start", "increment"]:
            return index
    return None


def ansys_parameters(rows: list[Row], header: Row) -> dict[str, tuple[str, str]]:
    """Return the name and unit of each "P1", from a "P1 - width [mm]" in or above the header."""
    top_rows = [row for row in rows[:_ANSYS_ROWS] if row.line <= header.line]
    matches = (_ANSYS_PARAMETER.fullmatch(str(cell)) for row in top_rows for cell in row.cells)
    return {match[1]: (match[2], match[3] or "") for match in matches if match}


def split_pairs(cells: list[Cell]) -> dict[str, list[Cell]]:
    """Return a column of complex numbers, or of gains and phases, as two by name; else nothing."""
    for pattern, (first_name, second_name) in _PAIRS.items():
        if any(pattern.fullmatch(str(cell)) for cell in cells[:_PAIR_ROWS]):
            pairs = [_pair_in(cell, pattern) for cell in cells]
            return {
                first_name: [first for first, _ in pairs],
                second_name: [second for _, second in pairs],
            }
    return {}


def _pair_in(cell: Cell, pattern: re.Pattern[str]) -> tuple[Cell, Cell]:
    match = pattern.fullmatch(str(cell))
    if match:
        return match[1], match[2]
    return cell, "" if cell == "" else "0"  # a real number has no second part
