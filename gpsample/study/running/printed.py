"""Finding the numbers that a program printed. Each is read whole, or the run has failed."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gpsample.core import InputError, SimulatorError, numbers, unknown
from gpsample.core.curve import Curve
from gpsample.core.text import decode, last_line_of

_KEYS = ("file", "pattern", "decimal")
# What {number} stands for in a study's file, which must stay the same for the study to resume.
_STORED = r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf)))"
_EXPONENT = r"(?:[eEdD][-+−]?\d+|[-+]\d{3}(?![\d.]))?"
_NOT_FINITE = r"1\.#\w+|(?i:[qs]?nan(?:q|\(\w*\))?|inf(?:inity)?)(?![A-Za-z])"
# After a label, these stand where the number would. An earlier number must not be taken instead.
_NO_NUMBER = r"\*{3,}|#{3,}|\?{2,}|(?i:n/?a|null|none|error|failed|undefined|overflow|diverged)\b"
_WITHIN = r"(?<![\d.+\-−])(?<!\d[,'])(?<![\d.][eEdD])"  # which keeps a wildcard out of a number
# A pattern that ends like this lets the number begin anywhere.
_WILDCARD = re.compile(r"(?:^|(?:(?<!\\)\.|\\[SDWw]|\])[*+]\??)(?:\\s\*)?$")
# After a match, these show that it is only the start of a number, a fraction, a time or the like.
_GOES_ON = re.compile(
    r"[.,']?\d|[eEdD][-+−]?(?:\d|$)|\.?#|[-+/:]\d+(?![\d.])|[-+][\d.eE+-]+[ij]\b"
    r"| ?[x×·*] ?10\^?[-+−⁻⁰-⁹¹²³\d]|(?:[kuµμnp]|(?i:meg))\b",
    re.MULTILINE,
)
_CONTEXT = 40  # characters that are looked at on either side of a match
_TAIL = 2**23  # bytes of output that are searched for the last line
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))  # of a character in UTF-8


class Printed(NamedTuple):
    """An output that is the last match of a `pattern` in a `file`.

    Attributes:
        pattern: A regular expression, in which {number} stands for a number.
        decimal: The decimal mark, if the user gave it.
    """

    name: str
    file: str
    pattern: str
    decimal: str | None

    @classmethod
    def of(cls, name: str, source: str | Mapping[str, str]) -> "Printed":
        """Return the output that an entry of a `Command`'s outputs describes, or refuse it."""
        given = {"pattern": source} if isinstance(source, str) else source
        for key in given:
            if key not in _KEYS:
                raise unknown(f"key of the output {name}", key, _KEYS)
        decimal = given.get("decimal")
        if decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark of {name!r} must be '.' or ',', not {decimal!r}.")
        output = cls(
            name,
            file=given.get("file", "stdout.txt"),
            pattern=given.get("pattern", "{number}"),
            decimal=decimal,
        )
        try:
            re.compile(output.expression)
        except re.error as error:
            raise InputError(f"The pattern of the output {name!r} is not valid: {error}.") from None
        return output

    @property
    def identity(self) -> list[str]:
        """What a stored study remembers of it."""
        parts = [self.file, self.pattern.replace("{number}", _STORED)]
        return [*parts, self.decimal] if self.decimal else parts

    @property
    def expression(self) -> str:
        """The pattern, with each {number} as a group that takes all that could be one number."""
        expression, *pieces = self.pattern.split("{number}")
        for piece in pieces:
            expression += self._number_between(before=expression, after=piece) + piece
        return expression

    def _number_between(self, before: str, after: str) -> str:
        """Return the expression for a number that stands between these parts of the pattern."""
        in_list = re.search(r",(?:\\s[*+]| [*+]?)?$", before) or re.match(r"(?:\\s\*)?,", after)
        marks = ".'’\u00a0\u202f"
        if self.decimal == "," or not in_list:
            marks += ","
        finite = rf"(?:\d+(?:[{marks}]\d+)*\.?|\.\d+){_EXPONENT}(?!\.?\d)"
        number = rf"[-+−]?(?:{_NOT_FINITE}|{finite})"
        if _WILDCARD.search(before):
            return f"{_WITHIN}({number})"
        has_label = re.search(r"[A-Za-z]", re.sub(r"\\.", "", before))
        return f"({number}|{_NO_NUMBER})" if has_label else f"({number})"

    def read(self, folder: Path) -> float:
        """Return the number from an evaluation's `folder`, or raise a `SimulatorError`."""
        try:
            text = decode((folder / self.file).read_bytes()).text
        except (OSError, ValueError):
            raise self._no_number() from None
        matches = list(re.finditer(self.expression, text, re.MULTILINE))
        if not matches:
            raise self._no_number()
        match = matches[-1]
        group = 1 if match.re.groups else 0
        if match[group] is None:  # the group is optional
            raise self._no_number()
        self._require_whole(match, group)
        token = match[group].strip()
        try:
            return number_in(token, self.decimal)
        except ValueError as error:
            raise SimulatorError(f"{self.file} has {token!r} for {self.name!r}, {error}") from None

    def _no_number(self) -> SimulatorError:
        return SimulatorError(f"{self.file} holds no number for {self.name!r}")

    def _require_whole(self, match: re.Match[str], group: int) -> None:
        """Refuse a `match` whose `group` holds only a part of the number that was printed."""
        text = match.string
        token = match[group].strip()
        start, end = match.span(group)
        head = re.findall(r"[-+−\d.,]*$", text[max(start - _CONTEXT, 0) : start])[0]
        lacks_start = re.search(r"\d\.?$", head) and token[:1].isdigit()
        goes_on = end == match.end() and _GOES_ON.match(text, end)
        if lacks_start or (goes_on and not self._ends_cell(match, group)):
            rest = re.findall(r"^\S*", text[end : end + _CONTEXT])[0]
            whole = head + token + rest
            raise SimulatorError(f"{self.file} has {whole!r} for {self.name!r}, not only {token}")

    def _ends_cell(self, match: re.Match[str], group: int) -> bool:
        """Return whether a comma follows the `match`, and leads to the next cell of a row."""
        commas_part_cells = "," in match[0] or "." in match[group] or self.decimal == "."
        return commas_part_cells and match.string[match.end()] == ","


def number_in(token: str, decimal: str | None = None) -> float:
    """Return the number that `token` is, or the first if it is a list.

    Raises:
        ValueError: It is none, or may be two. The message is the end of a sentence.
    """
    if re.fullmatch(r"[-+]?(?:[qs]?nan.*|inf|infinity)", token, re.IGNORECASE):
        return math.nan  # the run's other outputs may still count
    readings = numbers.readings(token)
    if decimal in readings:
        return readings[decimal]
    has_comma = "," in token
    if has_comma and decimal != "," and (decimal == "." or not readings):
        return number_in(token.partition(",")[0], decimal)
    if decimal is None and "." in readings and not (has_comma and "," in readings):
        return readings["."]
    if readings:
        raise ValueError("which can be read in two ways; give the output its decimal mark")
    raise ValueError("which is not a finite number")


def last_result(path: Path) -> Any:
    """Return the number or the JSON object on the last line of a file."""
    line = last_line(path)
    try:
        if line.startswith("{"):  # as floats, an integer of any length is a number
            return json.loads(line, parse_int=float, object_pairs_hook=_json_object)
        if " " not in line and (numbers.is_number(line) or numbers.is_failure(line)):
            return number_in(line)
    except ValueError:
        pass
    raise SimulatorError(f"the last line is not a number or a JSON object: {line!r}")


def last_line(path: Path) -> str:
    """Return the last line of a file that is not blank, or "" if it has none."""
    start = max(0, path.stat().st_size - _TAIL)
    with path.open("rb") as file:
        file.seek(start)
        tail = file.read()
    if start > 0:  # it may lie within a character
        tail = tail.lstrip(_CONTINUATION_BYTES)
    return last_line_of(tail)


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | Curve:
    """Return a JSON object's members by name, or the curve that they describe."""
    members = dict(pairs)
    if len(members) < len(pairs):
        raise SimulatorError(f"the JSON object repeats a name: {[name for name, _ in pairs]}")
    if members.keys() == {"axis", "values"}:
        return Curve(members["axis"], members["values"])
    return members
