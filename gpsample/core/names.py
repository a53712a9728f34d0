"""Matching names to those of columns or fields. Every looser match than equality is made here."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from gpsample.core.errors import InputError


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


def same_unit(one: str, other: str) -> bool:
    """Whether two units are written alike. Case counts in a symbol, as mW is not MW."""
    one, other = (re.sub(r"\s", "", unicodedata.normalize("NFKC", u)) for u in (one, other))
    return one == other or (one.casefold() == other.casefold() and len(one) > 2 and _is_word(one))


def units_of(values: object) -> dict[str, str]:
    """The units by column that `read_table` has noted on a frame; none for anything else."""
    return dict(getattr(values, "attrs", {}).get("units", {}))


def require_units(ours: Mapping[str, str], theirs: Mapping[str, str], where: str) -> None:
    """Refuse values from `where` whose units, by name, are not `ours`. Nothing is converted."""
    for name, unit in theirs.items():
        if unit and ours.get(name) and not same_unit(ours[name], unit):
            raise InputError(
                f"The model has {name} in {ours[name]}, not {unit} as {where} has; convert it."
            )


def _is_word(text: str) -> bool:
    """Whether `text` cannot begin with a prefix whose case matters, such as m or M."""
    return not re.match("[mp]", text, re.IGNORECASE) or text.lower() in ("max", "min", "mean")


def _key(name: str) -> str:
    visible = (c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) != "Cf")
    return re.sub(r"[\s_]", "", "".join(visible)).casefold()
