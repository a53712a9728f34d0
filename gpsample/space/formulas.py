"""Arithmetic over named inputs, read from text. The text is never run as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom ["^" signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from gpsample.core import InputError, unknown

MOST_CHARACTERS, MOST_DEPTH = 10_000, 32
QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*|{QUOTED})"
    r"|(?P<sign>\*\*|\S)"
)
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*"}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
_OF_MANY: dict[str, Callable[..., Tensor]] = {
    "min": lambda *terms: reduce(torch.minimum, terms),
    "max": lambda *terms: reduce(torch.maximum, terms),
    "nonzero": lambda *terms: reduce(torch.add, (term.ne(0).to(term) for term in terms)),
}
_FUNCTIONS: dict[str, Callable[..., Tensor]] = {n: getattr(torch, n) for n in _OF_ONE} | _OF_MANY
ARITIES = dict.fromkeys(_OF_ONE, 1) | dict.fromkeys(_OF_MANY, 0)  # of each function; 0 is any
OPERATIONS: dict[str, Callable[..., Tensor]] = _FUNCTIONS | {"+": operator.add, "-": operator.sub}
OPERATIONS |= {
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
T = TypeVar("T")


class Operation(NamedTuple):
    """An operator or function, which takes the last `count` values."""

    name: str
    count: int  # type: ignore[assignment]


Step = float | str | Operation  # a number, a name, or what to do with those before it


@dataclass(frozen=True)
class Formula:
    """A parsed expression, as its `steps` in postfix order, which need no recursion."""

    steps: tuple[Step, ...]

    @classmethod
    def read(cls, text: str, functions: Mapping[str, int] = ARITIES) -> "Formula":
        """Parse `text`, which may call the `functions`, or say what is wrong with it."""
        require_short(text)
        return cls(_Parser(text, functions).steps())

    @property
    def names(self) -> list[str]:
        """The names in it, each once."""
        return [*dict.fromkeys(step for step in self.steps if isinstance(step, str))]

    @property
    def counted(self) -> list[str]:
        """The names in `nonzero(a, b, …)` if that is the whole formula, and otherwise none."""
        whole = self.steps[-1] == Operation("nonzero", len(self.names))
        return self.names if whole and len(self.steps) == len(self.names) + 1 else []

    @property
    def is_linear(self) -> bool:
        """Whether it is a constant plus multiples of its names."""

        def degree(name: str, parts: list[int]) -> int:
            if name == "*":
                return sum(parts)
            keeps = name in ("+", "-", "negative") or (name == "/" and parts[1] == 0)
            return max(parts) * (1 if keeps else 2)

        return self.fold(lambda leaf: int(isinstance(leaf, str)), degree) <= 1

    def uses(self, function: str) -> bool:
        """Whether it calls `function`."""
        return any(isinstance(step, Operation) and step.name == function for step in self.steps)

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        """Its value [...], from `values` [...] for each of its names."""
        like = next(iter(values.values()))
        return self.fold(
            lambda leaf: values[leaf] if isinstance(leaf, str) else like.new_tensor(leaf),
            lambda name, parts: OPERATIONS[name](*parts),
        )

    def fold(self, leaf: Callable[[float | str], T], apply: Callable[[str, list[T]], T]) -> T:
        """Its value, given that of each number or name, and how to `apply` an operation."""
        stack: list[T] = []
        for step in self.steps:
            if isinstance(step, Operation):
                stack[-step.count :] = [apply(step.name, stack[-step.count :])]
            else:
                stack.append(leaf(step))
        return stack[0]


def require_short(text: str) -> None:
    """Refuse a rule that is beyond the limit of length."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The rule {brief(text)} has {len(text):,} characters, beyond the limit of "
            f"{MOST_CHARACTERS:,}; give a function instead."
        )


def brief(text: str) -> str:
    """`text` in quotes, cut short enough for a message."""
    return repr(text if len(text) <= 80 else f"{text[:77]}…")


def quoted(name: str) -> str:
    """`name` as a formula must have it."""
    if re.fullmatch(r"[^\W\d]\w*", name):
        return name
    mark = next((mark for mark in "'\"" if mark not in name), "`")
    return f"{mark}{name}{mark}"


def names_in(text: str) -> list[str]:
    """What would be the names in `text`, even if it cannot be parsed."""
    return [_unquoted(token[0]) for token in _TOKEN.finditer(text) if token.lastgroup == "name"]


def renamed(text: str, rename: Callable[[str], str]) -> str:
    """The formula `text`, with each name other than a function's as `rename` gives it."""

    def replaced(token: re.Match[str]) -> str:
        plain = token.lastgroup == "name" and not text[token.end() :].lstrip().startswith("(")
        return quoted(rename(_unquoted(token[0]))) if plain else token[0]

    return _TOKEN.sub(replaced, text)


def _unquoted(name: str) -> str:
    return name[1:-1] if name[0] in "'\"`" else name


class _Parser:
    """Recursive descent, with a method for each line of the grammar."""

    def __init__(self, text: str, functions: Mapping[str, int]) -> None:
        self._text, self._functions, self._steps = text, functions, list[Step]()
        found = [(t.lastgroup, _SPELLINGS.get(t[0], t[0])) for t in _TOKEN.finditer(text)]
        self._tokens = [("end", ""), *reversed(found)]

    def steps(self) -> tuple[Step, ...]:
        self._sum(0)
        if len(self._tokens) > 1:
            raise self._fault("an operator", "; put a name with spaces or signs in quotes")
        return (*self._steps,)

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while sign := self._take("+", "-"):
            self._product(depth)
            self._steps.append(Operation(sign, 2))

    def _product(self, depth: int) -> None:
        self._signed(depth)
        while sign := self._take("*", "/"):
            self._signed(depth)
            self._steps.append(Operation(sign, 2))

    def _signed(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise InputError(
                f"The rule {brief(self._text)} is nested beyond the limit of {MOST_DEPTH} levels."
            )
        if sign := self._take("+", "-"):
            self._signed(depth + 1)
            self._steps += [Operation("negative", 1)] * (sign == "-")
            return
        self._atom(depth)
        if self._take("^"):
            self._signed(depth + 1)
            self._steps.append(Operation("^", 2))

    def _atom(self, depth: int) -> None:
        kind, word = self._tokens[-1]
        if self._take("("):
            self._sum(depth + 1)
            return self._close()
        if kind != "name" and not (kind == "number" and math.isfinite(float(word))):
            raise self._fault("a name or a finite number")
        self._tokens.pop()
        if kind == "name" and self._take("("):
            return self._call(word, depth + 1)
        return self._steps.append(float(word) if kind == "number" else _unquoted(word))

    def _call(self, function: str, depth: int) -> None:
        if function not in self._functions:
            fault = unknown("function", function, self._functions)
            raise InputError(f"In {brief(self._text)}: {fault} Put a name with brackets in quotes.")
        count, wanted = 1, self._functions[function]
        self._sum(depth)
        while count != wanted and self._take(","):
            self._sum(depth)
            count += 1
        if count < wanted:
            raise self._fault("','")
        self._close()
        self._steps.append(Operation(function, count))

    def _close(self) -> None:
        if not self._take(")"):
            raise self._fault("')'")

    def _take(self, *signs: str) -> str:
        """The next token if it is one of `signs`, and otherwise nothing."""
        kind, word = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "sign" and word in signs else ""

    def _fault(self, wanted: str, advice: str = "") -> InputError:
        found = brief(word) if (word := self._tokens[-1][1]) else "its end"
        return InputError(f"The rule {brief(self._text)} needs {wanted} at {found}{advice}.")
