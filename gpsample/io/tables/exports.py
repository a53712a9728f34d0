"""The habits of particular programs: ANSYS, COMSOL, Dakota, LTspice and oscilloscopes."""

import math
import re
from collections.abc import Iterator

from gpsample.core import InputError
from gpsample.core.numbers import readings, value
from gpsample.io.tables.sources import Cell, Row

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SPICE = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "n": -9, "p": -12, "f": -15}
_SPICE |= dict.fromkeys("uµμ", -6)
_STEP = re.compile(r"^(?:Step Information:|\.step) +(.*)", re.MULTILINE)
_PARAMETER = re.compile(r"(P\d+) - (.+?)(?: *\[([^\[]*)\])?")
# Two numbers in one cell, and what to call them.
_PAIRS = {
    re.compile(rf"\(({_NUMBER})dB,({_NUMBER})\D{{0,2}}\)"): ("dB", "phase"),
    re.compile(rf"({_NUMBER})(?=[-+])({_NUMBER})[ij]"): ("real", "imag"),
}


def plain(text: str) -> str:
    """`text` as an ordinary table, with each row still on its own line."""
    text = re.sub(r"\A\s*%(?=(?:eval|mc)_id\s)", "", text)  # Dakota
    text = re.sub(r'^\((".*")\) *$', r"\1", text, count=1, flags=re.MULTILINE)  # Fluent
    text = re.sub(r"^```\w* *$", "", text, flags=re.MULTILINE)  # a fence of Markdown
    if not _STEP.search(text):
        return text
    lines = text.split("\n")
    return "\n".join(_measurements(lines) if "\nMeasurement: " in text else _waveforms(lines))


def added_columns(text: str) -> int:
    """How many columns `plain` puts before those that `text` has."""
    step = None if "\nMeasurement: " in text else _STEP.search(text)
    return len(_stepped(step[0])) if step else 0


def with_times(rows: list[Row], decimal: str | None, name: str) -> list[Row]:
    """`rows`, with seconds in place of an oscilloscope's sample numbers if it has those.

    Such a file begins with "X,CH1,Start,Increment" above "Sequence,Volt,-6e-4,1e-6".
    """
    endings = ([str(cell).lower() for cell in row.cells[-2:]] for row in rows[:50])
    top = next((i for i, end in enumerate(endings) if end == ["start", "increment"]), None)
    if top is None or len(rows) < top + 3:
        return rows
    names, units, *body = rows[top:]
    width = len(names.cells) - 2
    if readings(units.at(0)) or width < 2 or any(len(row.cells) > width for row in body):
        return rows  # an ordinary table that has columns of these names

    def number(row: Row, place: int) -> float:
        found = value(readings(row.at(place)), decimal)
        if found is None or not math.isfinite(found):
            raise InputError(
                f"Line {row.line}, column {names.cells[place]!r} of {name} must hold a number "
                f"that gives the time, but has {row.at(place)!r}; correct it."
            )
        return found

    start = number(units, width)
    increment = number(units, width + 1)
    times = (start + increment * number(row, 0) for row in body)
    return [
        *rows[:top],
        names._replace(cells=names.cells[:width]),
        Row.of(units.line, ["s", *units.cells[1:width]]),
        *(row._replace(cells=[t, *row.cells[1:]]) for row, t in zip(body, times, strict=True)),
    ]


def parameters(rows: list[Row], header: Row) -> dict[str, tuple[str, str]]:
    """The name and unit of each ANSYS "P1", from a "P1 - width [mm]" in or above the header."""
    cells = (str(cell) for row in rows if row.line <= header.line for cell in row.cells)
    return {m[1]: (m[2], m[3] or "") for cell in cells if (m := _PARAMETER.fullmatch(cell))}


def parts(cells: list[Cell]) -> dict[str, list[Cell]]:
    """A column of complex numbers or of gains and phases as two, by name; otherwise nothing."""
    for pattern, names in _PAIRS.items():
        if any(pattern.fullmatch(str(cell)) for cell in cells[:100]):
            matches = ((pattern.fullmatch(str(cell)), cell) for cell in cells)
            pairs = [m.groups() if m else (cell, "0" * (cell != "")) for m, cell in matches]
            return dict(zip(names, map(list, zip(*pairs, strict=True)), strict=True))
    return {}


def _stepped(line: str) -> dict[str, str]:
    """The parameters that a line of LTspice sets, with 4.7K as 4.7e3."""
    setting = rf"(\S+)=({_NUMBER})((?i:meg|[tgkmuµμnpf]))?"
    found = re.findall(setting, line) if _STEP.match(line) else []
    return {n: f"{v}e{_SPICE[prefix.lower()]}" if prefix else v for n, v, prefix in found}


def _waveforms(lines: list[str]) -> Iterator[str]:
    """An export of a stepped simulation, with a column for each parameter."""
    values = next(filter(None, map(_stepped, lines)), {})
    yield "\t".join([*values, lines[0]])
    for line in lines[1:]:
        values = _stepped(line) or values
        yield "" if _STEP.match(line) or not line else "\t".join([*values.values(), line])


def _measurements(lines: list[str]) -> list[str]:
    """A log of stepped measurements, with each row on the line of its step."""
    steps = {index: values for index, line in enumerate(lines) if (values := _stepped(line))}
    rows, name = [*steps.values()], ""
    for line in lines:
        name = line.partition(": ")[2].strip() if line.startswith("Measurement: ") else name
        if name and (m := re.match(r" *(\d+)\t *([^\t]+)", line)) and 0 < int(m[1]) <= len(rows):
            rows[int(m[1]) - 1][name] = m[2].strip().replace("failed", "NaN")
    names, table = [*{name: None for row in rows for name in row}], [""] * len(lines)
    for index, row in steps.items():
        table[index] = "\t".join(row.get(name, "NaN") for name in names)
    return ["\t".join(names), *table[bool(min(steps, default=0)) :]]
