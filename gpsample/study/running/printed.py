"""Finding the numbers that a program printed. Each is read whole, or the run has failed."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gpsample.core import InputError, SimulatorError, numbers, unknown
from gpsample.core.curve import Curve

_KEYS = ("file", "pattern", "decimal")
# What {number} stands for in a study's file, which must stay the same for the study to resume.
_STORED = r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf)))"
_EXPONENT = r"(?:[eEdD][-+−]?\d+|[-+]\d{3}(?![\d.]))?"
_NOT_FINITE = r"1\.#\w+|(?i:[qs]?nan(?:q|\(\w*\))?|inf(?:inity)?)(?![A-Za-z])"
# After a label, these stand where the number would. An earlier number must not be taken instead.
_NO_NUMBER = r"\*{3,}|#{3,}|\?{2,}|(?i:n/?a|null|none|error|failed|undefined|overflow|diverged)\b"
_WITHIN = r"(?<![\d.+\-−])(?<!\d[,'])(?<![\d.][eEdD])"  # which keeps a wildcard out of a number
_WILDCARD = re.compile(r"(?:^|(?:(?<!\\)\.|\\[SDWw]|\])[*+]\??)(?:\\s\*)?$")
_GOES_ON = re.compile(
    r"[.,']?\d|[eEdD][-+−]?(?:\d|$)|\.?#|[-+/:]\d+(?![\d.])|[-+][\d.eE+-]+[ij]\b"
    r"| ?[x×·*] ?10\^?[-+−⁻⁰-⁹¹²³\d]|(?:[kuµμnp]|(?i:meg))\b",
    re.MULTILINE,
)
_TAIL = 2**23  # bytes of output that are searched for the last line


class Printed(NamedTuple):
    """An output that is the last match of a `pattern` in a `file`."""

    name: str
    file: str
    pattern: str
    decimal: str | None

    @classmethod
    def of(cls, name: str, source: str | Mapping[str, str]) -> "Printed":
        """From an entry of a `Command`'s outputs, checked."""
        given = {"pattern": source} if isinstance(source, str) else source
        for key in {*given} - {*_KEYS}:
            raise unknown(f"key of the output {name}", key, _KEYS)
        if (decimal := given.get("decimal")) not in (None, ".", ","):
            raise InputError(f"The decimal mark of {name!r} must be '.' or ',', not {decimal!r}.")
        found = cls(
            name, given.get("file", "stdout.txt"), given.get("pattern", "{number}"), decimal
        )
        try:
            re.compile(found.expression)
        except re.error as error:
            raise InputError(f"The pattern of the output {name!r} is not valid: {error}.") from None
        return found

    @property
    def identity(self) -> list[str]:
        """What a stored study remembers of it."""
        return [self.file, self.pattern.replace("{number}", _STORED), *filter(None, [self.decimal])]

    @property
    def expression(self) -> str:
        """The pattern, with each {number} as a group that takes all that could be one number."""
        before, *others = self.pattern.split("{number}")
        for after in others:
            listed = re.search(r",(?:\\s[*+]| [*+]?)?$", before) or re.match(r"(?:\\s\*)?,", after)
            marks = ".'’\u00a0\u202f" + "," * (self.decimal == "," or not listed)
            plain = rf"(?:\d+(?:[{marks}]\d+)*\.?|\.\d+){_EXPONENT}(?!\.?\d)"
            labelled = re.search(r"[A-Za-z]", re.sub(r"\\.", "", before))
            anywhere = _WILDCARD.search(before)
            before += _WITHIN * bool(anywhere) + rf"([-+−]?(?:{_NOT_FINITE}|{plain})"
            before += f"|{_NO_NUMBER}" * bool(labelled and not anywhere) + ")" + after
        return before

    def read(self, folder: Path) -> float:
        """The number, from an evaluation's `folder`."""
        try:
            text = (folder / self.file).read_text("utf-8", errors="replace")
            *_, match = re.finditer(self.expression, text, re.MULTILINE)
            token = match[group := min(match.re.groups, 1)].strip()
        except (OSError, ValueError, AttributeError):
            raise SimulatorError(f"{self.file} holds no number for {self.name!r}") from None
        start, end = match.span(group)
        ahead = re.search(r"[-+−\d.,]*$", text[max(start - 40, 0) : start])
        cut = end == match.end() and _GOES_ON.match(text, end) and not self._is_listed(text, match)
        if cut or (ahead and re.search(r"\d\.?$", ahead[0]) and token[:1].isdigit()):
            rest = re.match(r"\S*", text[end : end + 40])
            whole = f"{ahead and ahead[0]}{token}{rest and rest[0]}"
            raise SimulatorError(f"{self.file} has {whole!r} for {self.name!r}, not only {token}")
        try:
            return number_in(token, self.decimal)
        except ValueError as error:
            raise SimulatorError(f"{self.file} has {token!r} for {self.name!r}, {error}") from None

    def _is_listed(self, text: str, match: re.Match[str]) -> bool:
        """Whether the comma that follows the match leads to the next cell of a row."""
        in_row = "," in match[0] or "." in match[min(match.re.groups, 1)] or self.decimal == "."
        return in_row and text[match.end()] == ","


def number_in(token: str, decimal: str | None = None) -> float:
    """The number that `token` is, or the first if it is a list. A `ValueError` says why not."""
    if re.fullmatch(r"[-+]?(?:[qs]?nan.*|inf|infinity)", token, re.IGNORECASE):
        return math.nan  # the run's other outputs may still count
    found = numbers.readings(token)
    if decimal in found:
        return found[decimal]
    first, comma, _ = token.partition(",")
    if comma and (decimal == "." or not found) and decimal != ",":
        return number_in(first, decimal)
    if decimal is None and "." in found and not (comma and "," in found):
        return found["."]
    if found:
        raise ValueError("which can be read in two ways; give the output its decimal mark")
    raise ValueError("which is not a finite number")


def last_result(path: Path) -> Any:
    """The number or the JSON object on the last line of a file."""
    line = last_line(path)
    try:
        if line.startswith("{"):  # as floats, an integer of any length is a number
            return json.loads(line, parse_int=float, object_pairs_hook=_each_once)
        if " " not in line and (numbers.readings(line) or numbers.is_failure(line)):
            return number_in(line)
    except ValueError:
        pass
    raise SimulatorError(f"the last line is not a number or a JSON object: {line!r}")


def last_line(path: Path) -> str:
    """The last line of a file that is not blank."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL))
        return (file.read().decode(errors="replace").strip().splitlines() or [""])[-1].strip()


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any] | Curve:
    if len(found := dict(pairs)) < len(pairs):
        raise SimulatorError(f"the JSON object repeats a name: {[name for name, _ in pairs]}")
    return Curve(**found) if found.keys() == {"axis", "values"} else found
