"""Rules that join comparisons with and, or and not, and so can name the options of choices.

any        = all {"or" all}
all        = negated {"and" negated}
negated    = "not" negated | "(" any ")" | comparison
comparison = choice ("==" | "!=") option | formula ("<=" | ">=" | "<" | ">" | "==" | "!=") formula
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.space import formulas
from gpsample.space.formulas import QUOTED, Formula, brief
from gpsample.space.inputs import Choice
from gpsample.space.space import Space

_RELATION = r"<=?|>=?|==?|!=|≤|≥"
_Test = Callable[[Tensor, Tensor], Tensor]  # of points and which of their inputs are active


def is_logic(text: str) -> bool:
    """Whether `text` is such a rule, and no limit on an output such as "wear and tear"."""
    bare = re.sub(QUOTED, "_", text)
    joined = re.search(rf"({_RELATION}).*[\s)](and|or)[\s(].*({_RELATION})", bare)
    band = re.fullmatch(r"[-+\d.eE\s]+[<≤]=?[^<>=≤≥]+[<≤]=?[-+\d.eE\s]+", bare)
    negated = re.match(rf"\s*not\s*\(.*({_RELATION}).*\)\s*$", bare)
    return bool("!=" in bare or negated or (joined and not band))


@dataclass(frozen=True)
class Logic:
    """The rule `text` as a function of [..., d] inputs: negative where it holds, and within ±1.

    A comparison with an input that is inactive is false.
    """

    text: str
    space: Space

    def __call__(self, x: Tensor) -> Tensor:
        return self._test(x, self.space.conditions.active(x))

    def __getstate__(self) -> dict[str, object]:
        return {"text": self.text, "space": self.space}

    def check(self) -> None:
        """Raise an `InputError` unless it can be read."""
        _ = self._test

    @cached_property
    def _test(self) -> _Test:
        formulas.require_short(self.text)
        return self._read(self.text.strip(), 0)

    def _read(self, text: str, depth: int) -> _Test:
        if depth > formulas.MOST_DEPTH:
            raise InputError(f"The rule {brief(self.text)} is nested too deeply.")
        for word, join in ("or", torch.minimum), ("and", torch.maximum):
            if len(parts := _split(text, rf"\b{word}\b")[::2]) > 1:
                tests = [self._read(part, depth + 1) for part in parts]
                return lambda *at, tests=tests, join=join: reduce(join, (t(*at) for t in tests))
        if found := re.match(r"not\b", text):
            inner = self._read(text[found.end() :].strip(), depth + 1)
            return lambda x, active: -inner(x, active)
        if len(pieces := _split(text, _RELATION)) == 3:
            return self._comparison(*pieces)
        if len(pieces) == 1 and text.startswith("(") and text.endswith(")"):
            return self._read(text[1:-1].strip(), depth + 1)
        raise InputError(
            f"In the rule {brief(self.text)}, {brief(text)} must be one comparison, such as "
            "kind == steel or width <= 2."
        )

    def _comparison(self, left: str, relation: str, right: str) -> _Test:
        names = self.space.names
        name, is_equality = left.strip("'\"`"), relation in ("=", "==", "!=")
        entry = self.space.inputs.get(name)
        if isinstance(entry, Choice) and (is_equality or not entry.is_numeric):
            if not is_equality:
                raise InputError(f"The choice {name!r} has no order; compare it with == or !=.")
            sides = Formula((name,)), Formula((_code(entry, name, right.strip("'\"`")),))
            used = [names.index(name)]
        else:
            sides = Formula.read(left), Formula.read(right)
            used = [self._column(own) for side in sides for own in side.names]

        def test(x: Tensor, active: Tensor) -> Tensor:
            a, b = (side(dict(zip(names, x.unbind(-1), strict=True))) for side in sides)
            difference, size = a - b + 0 * x[..., 0], a.abs() + b.abs() + 1e-300
            if is_equality:
                excess = 1 - 2 * (((difference / size).abs() < 1e-12) == (relation != "!=")).to(x)
            else:
                strict = 1e-12 if relation in "<>" else -1e-12
                excess = (difference if relation[0] in "<≤" else -difference) / size + strict
            return excess.where(active[..., used].all(-1), 1)

        return test

    def _column(self, name: str) -> int:
        if name not in self.space.inputs:
            raise InputError(
                f"In the rule {brief(self.text)}: {unknown('input', name, self.space.names)}"
            )
        if isinstance(entry := self.space.inputs[name], Choice) and not entry.is_numeric:
            raise InputError(f"Compare the choice {name!r} with an option, as {name} == OPTION.")
        return self.space.names.index(name)


def _code(entry: Choice, name: str, label: str) -> float:
    options = [*map(str, entry.options + entry.former)]
    label = label.title() if label in ("true", "false") and label not in options else label
    if label in options:
        return entry.codes[options.index(label)]
    with contextlib.suppress(ValueError):  # 1.0 is the option 1
        return entry.code(float(label), name)
    raise unknown(f"option of {name}", label, options)


def _split(text: str, pattern: str) -> list[str]:
    """The pieces of `text` and the matches between them, outside all brackets and quotes."""

    def cuts() -> Iterator[int]:
        depth = 0
        for found in re.finditer(rf"{QUOTED}|([()])|({pattern})", text):
            depth += {"(": 1, ")": -1}.get(found[1], 0)
            if found[2] and depth == 0:
                yield from found.span()

    places = [0, *cuts(), len(text)]
    return [text[start:end].strip() for start, end in pairwise(places)]
