"""The places for inputs in a program's arguments and templates: {name}, or {name:.3e}."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from gpsample.core import InputError, unknown, warn

_FORMAT = r"(?:[^{}\n]?[<>=^])?[-+ ]?z?#?\d*[,_]?(?:\.\d+)?[a-zA-Z%]?"  # Python's own
_BRACED = re.compile(r"\{([^{}\n]{1,200})\}")


def places(names: Iterable[str]) -> re.Pattern[str]:
    """Matches a placeholder of one of exactly these `names`, as the groups name and format."""
    return re.compile(rf"\{{({'|'.join(map(re.escape, names))})(?::({_FORMAT}))?\}}")


def filled(text: str, values: Mapping[str, Any]) -> str:
    """`text` with the inputs filled in. Other braces stay, as many input formats use them."""
    return places(values).sub(lambda place: written(values[place[1]], place[2] or ""), text)


def written(value: Any, form: str) -> str:
    """`value` in this format. An inactive input is None in any."""
    return "None" if value is None else format(value, form)


def as_read(value: float, form: str) -> float:
    """The number that a program reads where `value` is written in this format."""
    digits, kind = re.findall(r"(?:\.(\d+))?([a-zA-Z%]?)$", form)[0]
    if kind == "%":
        return round(value, int(digits or 6) + 2)
    return float(format(value, (f".{digits}" if digits else "") + kind.replace("n", "g")))


def check_names(text: str, names: Collection[str], where: str, strict: bool) -> None:
    """Refuse braces that name an input but would stay; and if `strict`, any unknown word."""
    known = places(names)
    by_case = {name.casefold(): name for name in names}
    for braced in _BRACED.finditer(text):
        if known.fullmatch(braced[0]):
            continue
        name, _, form = braced[1].partition(":")
        if strict and re.fullmatch(r"\w+", name) and re.fullmatch(r"[\w.<>=+\- #,%^]*", form):
            if name in names:
                raise InputError(f"{braced[0]} in {where} has no valid format; write one as .3e.")
            raise unknown(f"input in {where}", name, [n for n in names if n != "directory"])
        is_variable = text.endswith("$", 0, braced.start())
        if is_variable or re.search(r"[\s\"']", form):  # or it is JSON, or the like
            continue
        bare = name.partition("!")[0].strip().casefold()
        for close in difflib.get_close_matches(bare, by_case, 1, 0.85):
            advice = f"to fill it, write {{{by_case[close]}}}"
            if close == bare:
                raise InputError(
                    f"{braced[0]} in {where} would be left as it is; {advice}, and if it is the "
                    "program's own, give the input another name."
                )
            warn(f"{braced[0]} in {where} is left as it is; {advice}.")
