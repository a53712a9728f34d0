"""Matching names to those of columns or fields. Every looser match than equality is made here."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    pass

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from gpsample.core.errors import InputError
from gpsample.core.units import is_unit, same_unit, without_prefix

_NO_UNIT = re.compile(r"[-+–—/\d\s.]*")  # as in "ratio [-]" or "V[0.5]"
_PROBE_UNITS = {"v(": "V", "i(": "A"}  # by how a circuit's voltage or current begins


def parts_of(name: str) -> tuple[str, str | None]:
    """Return `name` without its last bracket, and what that holds, or None if it has no bracket.

    The bracket may hold a unit, or a word such as "inlet".
    """
    text = name.strip()
    if not text.endswith((")", "]")):
        return text, None
    depth = 0
    for place in reversed(range(1, len(text))):  # a name that is all bracket has none
        if text[place] in ")]":
            depth += 1
        elif text[place] in "([":
            depth -= 1
        if depth == 0:
            return text[:place].strip(), text[place + 1 : -1]
    return text, None


def resembles(one: str, other: str) -> bool:
    """Return whether two names differ only in case, in spacing, or by a bracket that one lacks."""
    stem, bracket = parts_of(one)
    other_stem, other_bracket = parts_of(other)
    if _key(stem) != _key(other_stem):
        return False
    return bracket is None or other_bracket is None or same_unit(bracket, other_bracket)


def matched(wanted: Iterable[str], available: Collection[str]) -> dict[str, str]:
    """Return the match among the `available` names for each of the `wanted` ones that has one.

    That is the equal one. Otherwise it is the only one that `resembles` it, unless that also
    resembles another wanted name.
    """
    names = list(dict.fromkeys(wanted))
    matches = {name: name for name in names if name in available}
    for name in names:
        if name in matches:
            continue
        similar = [other for other in available if resembles(name, other)]
        if len(similar) == 1 and sum(resembles(rival, similar[0]) for rival in names) == 1:
            matches[name] = similar[0]
    return matches


def unit_in(name: str) -> str:
    """Return the unit in the last bracket of `name`, or "" if it has none.

    Square brackets hold any unit, and round ones a common one. V(in) and I(L) are a circuit's.
    """
    stem, bracket = parts_of(name)
    if bracket is None or _NO_UNIT.fullmatch(bracket):
        return ""
    if name.rstrip().endswith("]") and name[len(stem)] == " ":
        return bracket.strip()
    probe_unit = _PROBE_UNITS.get(name[:2].lower())
    if probe_unit and "/" not in bracket and without_prefix(bracket) != probe_unit:
        return ""
    return bracket.strip() if is_unit(bracket) else ""


def units_of(values: object) -> dict[str, str]:
    """Return the units of a frame's columns by name; none if `values` is no frame.

    They are those that `read_table` has noted, and such as "mm" for the gap of "gap [mm]".
    """
    columns = [str(column) for column in getattr(values, "columns", ())]
    stems = [parts_of(column)[0] for column in columns]
    uses = Counter(stems)
    units = {}
    for stem, column in zip(stems, columns, strict=True):
        unit = unit_in(column)
        if unit and uses[stem] == 1:
            units[stem] = unit
    return units | getattr(values, "attrs", {}).get("units", {})


def require_units(ours: Mapping[str, str], theirs: Mapping[str, str], where: str) -> None:
    """Refuse values from `where` whose units, by name, are not `ours`. Nothing is converted."""
    for name, other in matched(ours, theirs).items():
        if name != other and len(name) == len(other) == 1:  # T is not t
            continue
        if ours[name] and theirs[other] and not same_unit(ours[name], theirs[other]):
            raise InputError(
                f"The model has {name} in {ours[name]}, not {theirs[other]} as {where} has; "
                "convert it."
            )


def visible(text: str) -> str:
    """Return `text` in one Unicode form, and without characters that take no space."""
    composed = unicodedata.normalize("NFKC", text)
    return "".join(character for character in composed if unicodedata.category(character) != "Cf")


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", visible(name)).casefold()


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, with underscores added until it is not `taken`."""
    return unused(name + "_", taken) if name in taken else name
