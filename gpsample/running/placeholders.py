"""The places for inputs in a program's arguments and templates: {name}, or {name:.3e}."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from gpsample.core import InputError, unknown, warn

_FORMAT = r"(?:[^{}\n]?[<>=^])?[-+ ]?z?#?\d*[,_]?(?:\.\d+)?[a-zA-Z%]?"  # Python's own
_BRACED = re.compile(r"\{([^{}\n]{1,200})\}")
_FEWEST_VALUES = 10  # that a format must leave apart


def places(names: Iterable[str]) -> re.Pattern[str]:
    """Matches a placeholder of one of exactly these `names`, as the groups name and format."""
    return re.compile(rf"\{{({'|'.join(map(re.escape, names))})(?::({_FORMAT}))?\}}")


def filled(text: str, values: Mapping[str, Any]) -> str:
    """`text` with the inputs filled in. Other braces stay, as many input formats use them."""
    return places(values).sub(lambda place: _written(values[place[1]], place[2] or ""), text)


def check_names(text: str, names: Collection[str], where: str, strict: bool) -> None:
    """Warn of braces that look like a placeholder but stay. If `strict`, refuse an unknown word."""
    known = places(names)
    for braced in _BRACED.finditer(text):
        if known.fullmatch(braced[0]):
            continue
        name, _, form = braced[1].partition(":")
        if strict and re.fullmatch(r"\w+", name) and re.fullmatch(r"[\w.<>=+\- #,%^]*", form):
            if name in names:
                raise InputError(f"{braced[0]} in {where} has no valid format; write one as .3e.")
            raise unknown(f"input in {where}", name, [n for n in names if n != "directory"])
        bare = {own.casefold(): own for own in names}
        close = difflib.get_close_matches(name.partition("!")[0].strip().casefold(), bare, 1, 0.85)
        if close and not re.search(r"[\s\"']", form):  # or it is JSON, or the like
            warn(
                f"{braced[0]} in {where} is left as it is; to fill it, write {{{bare[close[0]]}}}."
            )


def check_formats(text: str, points: Sequence[Mapping[str, Any]], where: str) -> None:
    """Refuse a format that cannot write these `points`, and warn of one that makes them alike."""
    for name, form in {*places(points[0]).findall(text)}:
        values, place = {point[name] for point in points}, f"{{{name}:{form}}} in {where}"
        try:
            written = {_written(value, form) for value in values}
        except (ValueError, TypeError) as error:
            raise InputError(f"{place} cannot write that input: {error}.") from None
        if len(written) < min(len(values), _FEWEST_VALUES):
            warn(
                f"{place} leaves only {len(written)} different values, so the program will not run "
                "the points that are recorded; give it more digits, or give the input a step."
            )


def _written(value: Any, form: str) -> str:
    """An inactive input is None in any format."""
    return "None" if value is None else format(value, form)
