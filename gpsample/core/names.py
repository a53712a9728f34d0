"""Matching names to those of columns or fields. Every looser match than equality is made here."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from gpsample.core.errors import InputError
from gpsample.core.units import is_unit, same_unit, without_prefix


def parts_of(name: str) -> tuple[str, str | None]:
    """`name` without a last bracket, and what that holds: a unit, or a word such as "inlet"."""
    text = name.strip()
    depth, opening = 0, None
    for place in reversed(range(len(text)) if text.endswith((")", "]")) else ()):
        depth += (text[place] in ")]") - (text[place] in "([")
        if depth == 0:
            opening = place
            break
    return (text[:opening].strip(), text[opening + 1 : -1]) if opening else (text, None)


def resembles(one: str, other: str) -> bool:
    """Whether two names differ only in case, in spacing, or by a bracket that one of them lacks."""
    (ours, our_bracket), (theirs, their_bracket) = parts_of(one), parts_of(other)
    if our_bracket is not None and their_bracket is not None:
        return _key(ours) == _key(theirs) and same_unit(our_bracket, their_bracket)
    return _key(ours) == _key(theirs)


def matched(wanted: Iterable[str], available: Collection[str]) -> dict[str, str]:
    """For each of the `wanted` names that has one, its own among the `available`.

    That is the equal one. Otherwise it is the only one that `resembles` it, unless that also
    resembles another wanted name.
    """
    names = [*dict.fromkeys(wanted)]
    found = {name: name for name in names if name in available}
    for name in (name for name in names if name not in found):
        alike = [other for other in available if resembles(name, other)]
        if len(alike) == 1 and sum(resembles(own, alike[0]) for own in names) == 1:
            found[name] = alike[0]
    return found


def unit_in(name: str) -> str:
    """The unit in the last bracket of `name`, or "" if it has none.

    Square brackets hold any unit, and round ones a common one. V(in) and I(L) are a circuit's.
    """
    stem, bracket = parts_of(name)
    if bracket is None or re.fullmatch(r"[-+–—/\d\s.]*", bracket):
        return ""
    if name.rstrip().endswith("]") and name[len(stem)] == " ":
        return bracket.strip()
    probe = {"v(": "V", "i(": "A"}.get(name[:2].lower())
    if probe and "/" not in bracket and without_prefix(bracket) != probe:
        return ""
    return bracket.strip() if is_unit(bracket) else ""


def units_of(values: object) -> dict[str, str]:
    """A frame's units: those that `read_table` has noted, and "mm" for the gap of "gap [mm]"."""
    columns = [str(column) for column in getattr(values, "columns", ())]
    stems = Counter(parts_of(column)[0] for column in columns)
    in_names = {parts_of(column)[0]: unit_in(column) for column in columns}
    in_names = {stem: unit for stem, unit in in_names.items() if unit and stems[stem] == 1}
    return in_names | getattr(values, "attrs", {}).get("units", {})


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


def _key(name: str) -> str:
    visible = (c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) != "Cf")
    return re.sub(r"[\s_]", "", "".join(visible)).casefold()
