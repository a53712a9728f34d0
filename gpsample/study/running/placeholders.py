"""The places for inputs in a program's arguments and templates: {name}, or {name:.3e}."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from gpsample.core import InputError, unknown, warn

_FORMAT = r"(?:[^{}\n]?[<>=^])?[-+ ]?z?#?\d*[,_]?(?:\.\d+)?[a-zA-Z%]?"  # Python's own
_BRACED = re.compile(r"\{([^{}\n]{1,200})\}")
_MISSPELT = 0.85  # the similarity to an input's name from which a word in braces may be a slip


class Placeholder(NamedTuple):
    """The place for the input of this `name` in this format, and in words `where` it stands."""

    name: str
    form: str
    where: str

    def __str__(self) -> str:
        return f"{{{self.name}:{self.form}}} in {self.where}"


def places(names: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern for a placeholder of one of these `names`, with groups name and format."""
    any_name = "|".join(re.escape(name) for name in names)
    return re.compile(rf"\{{({any_name})(?::({_FORMAT}))?\}}")


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Return `text` with the inputs filled in. Other braces stay, as many formats use them."""
    return places(values).sub(lambda place: written(values[place[1]], place[2] or ""), text)


def written(value: Any, form: str) -> str:
    """Return `value` in this format. An inactive input is None in any."""
    return "None" if value is None else format(value, form)


def as_read(value: float, form: str) -> float:
    """Return the number that a program reads where `value` is written in this format."""
    digits, kind = re.findall(r"(?:\.(\d+))?([a-zA-Z%]?)$", form)[0]
    if kind == "%":
        return round(value, int(digits or 6) + 2)  # Python writes six decimals of a percentage
    precision = f".{digits}" if digits else ""
    return float(format(value, precision + kind.replace("n", "g")))  # "n" is "g" in a locale


def check_names(text: str, names: Collection[str], where: str, strict: bool) -> None:
    """Refuse braces that name an input but would stay; and if `strict`, any unknown word."""
    placeholder = places(names)
    for braced in _BRACED.finditer(text):
        if placeholder.fullmatch(braced[0]):
            continue
        name, _, form = braced[1].partition(":")
        if strict and re.fullmatch(r"\w+", name) and re.fullmatch(r"[\w.<>=+\- #,%^]*", form):
            if name in names:
                raise InputError(f"{braced[0]} in {where} has no valid format; write one as .3e.")
            inputs = [known for known in names if known != "directory"]
            raise unknown(f"input in {where}", name, inputs)
        is_shell_variable = text.endswith("$", 0, braced.start())
        is_like_json = re.search(r"[\s\"']", form)
        if not (is_shell_variable or is_like_json):
            _check_near_miss(name, names, subject=f"{braced[0]} in {where}")


def _check_near_miss(name: str, names: Collection[str], subject: str) -> None:
    """Refuse a `name` that is an input's but for its case or form, and warn of a similar one."""
    by_folded_name = {known.casefold(): known for known in names}
    folded = name.partition("!")[0].strip().casefold()
    close = difflib.get_close_matches(folded, by_folded_name, n=1, cutoff=_MISSPELT)
    if not close:
        return
    advice = f"to fill it, write {{{by_folded_name[close[0]]}}}"
    if close[0] == folded:
        raise InputError(
            f"{subject} would be left as it is; {advice}, and if it is the program's own, give the "
            "input another name."
        )
    warn(f"{subject} is left as it is; {advice}.")
