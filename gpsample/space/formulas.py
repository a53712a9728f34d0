"""Arithmetic over named inputs or outputs, read from text."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.space.grammar import (
    QUOTES,
    Syntax,
    UnexpectedWordError,
    brief,
    parse,
    require_short,
)

T = TypeVar("T")

_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
_OF_ONE_ARGUMENT: dict[str, Callable[..., Tensor]] = {
    name: getattr(torch, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}
_OF_ANY_ARGUMENTS: dict[str, Callable[..., Tensor]] = {
    "min": lambda *terms: reduce(torch.minimum, terms),
    "max": lambda *terms: reduce(torch.maximum, terms),
    "nonzero": lambda *terms: reduce(torch.add, (term.ne(0).to(term) for term in terms)),
}
OPERATIONS = _OPERATORS | _OF_ONE_ARGUMENT | _OF_ANY_ARGUMENTS

# How many arguments each function takes, where 0 stands for any number.
ARITIES = dict.fromkeys(_OF_ONE_ARGUMENT, 1) | dict.fromkeys(_OF_ANY_ARGUMENTS, 0)

_OPERATOR_OF_TERMINAL = {"PLUS": "+", "MINUS": "-", "TIMES": "*", "OVER": "/"}
_OPERAND = "a name or a finite number"


class Operation(NamedTuple):
    """An operator or a function, which takes the last `arity` values."""

    name: str
    arity: int


Step = float | str | Operation  # a number, a name, or what to do with the values before it


@dataclass(frozen=True)
class Formula:
    """An arithmetic expression, as `steps` in postfix order, which need no recursion.

    Example:
        >>> Formula.read("2 * a").steps
        (2.0, 'a', Operation(name='*', arity=2))
    """

    steps: tuple[Step, ...]

    @classmethod
    def read(cls, text: str, functions: Mapping[str, int] = ARITIES) -> "Formula":
        """Return the formula in `text`, or raise an `InputError` that says what is wrong.

        Args:
            functions: Those that it may call, with their numbers of arguments as in `ARITIES`.
        """
        require_short(text)
        try:
            tree = parse(text, "formula")
        except UnexpectedWordError as error:
            raise _explained(error, text, functions) from None
        return cls(tuple(_postfix(tree, functions)))

    @property
    def names(self) -> list[str]:
        """The names in it, each once, in order of appearance."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @property
    def counted(self) -> list[str]:
        """The names in `nonzero(a, b, …)` if that is the whole formula, and otherwise none."""
        names = self.names
        is_count = self.steps == (*names, Operation("nonzero", len(names)))
        return names if is_count else []

    @property
    def is_linear(self) -> bool:
        """Whether it is a constant plus multiples of its names."""
        degree = self.fold(lambda leaf: 1 if isinstance(leaf, str) else 0, _degree)
        return degree <= 1

    def uses(self, function: str) -> bool:
        """Return whether it calls `function`."""
        return any(isinstance(step, Operation) and step.name == function for step in self.steps)

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return its value [...], from the `values` [...] of its names."""
        template = next(iter(values.values()))  # gives the constants their device and type
        return self.fold(
            lambda leaf: values[leaf] if isinstance(leaf, str) else template.new_tensor(leaf),
            lambda name, operands: OPERATIONS[name](*operands),
        )

    def fold(self, leaf: Callable[[float | str], T], apply: Callable[[str, list[T]], T]) -> T:
        """Return its value in any arithmetic, such as that of curves or of an exported graph.

        Args:
            leaf: Gives the value of a number or a name.
            apply: Gives the result of an operation, from its name and its operands.
        """
        stack: list[T] = []
        for step in self.steps:
            if isinstance(step, Operation):
                operands = stack[-step.arity :]
                stack[-step.arity :] = [apply(step.name, operands)]
            else:
                stack.append(leaf(step))
        return stack[0]


def is_plain_name(text: str) -> bool:
    """Return whether `text` is one name that a formula may hold without quotes."""
    return re.fullmatch(r"[^\W\d]\w*", text) is not None


def quoted(name: str) -> str:
    """Return `name` as a formula must spell it: in quotes, unless it is plain."""
    if is_plain_name(name):
        return name
    mark = next((mark for mark in QUOTES if mark not in name), QUOTES[-1])
    return f"{mark}{name}{mark}"


def names_in(text: str) -> list[str]:
    """Return the names in `text`, those of functions too, even if it is no correct formula."""
    words = parse(text, "words").children
    return [_unquoted(word.text) for word in words if word.kind in ("NAME", "FUNCTION")]


def renamed(text: str, rename: Callable[[str], str]) -> str:
    """Return the formula `text`, with each name but a function's as `rename` gives it."""
    pieces = []
    copied_to = 0
    for word in parse(text, "words").children:
        if word.kind == "NAME":
            pieces.append(text[copied_to : word.span.start])
            pieces.append(quoted(rename(_unquoted(word.text))))
            copied_to = word.span.stop
    return "".join(pieces) + text[copied_to:]


def _unquoted(name: str) -> str:
    return name[1:-1] if name[0] in QUOTES else name


def _degree(operation: str, degrees: list[int]) -> int:
    """Return 0 for a constant result, 1 for a linear one and more for any other."""
    if operation == "*":
        return sum(degrees)
    if operation in ("+", "-", "negative") or (operation == "/" and degrees[1] == 0):
        return max(degrees)
    return 2 * max(degrees)


def _postfix(node: Syntax, functions: Mapping[str, int]) -> Iterator[Step]:
    """Yield the steps of a formula's tree, with each operation after its operands."""
    match node.kind, node.children:
        case "NAME", _:
            yield _unquoted(node.text)
        case "NUMBER", _:
            if math.isinf(float(node.text)):
                raise _needs(_OPERAND, node.source, at=node.text)
            yield float(node.text)
        case "group", [inner]:
            yield from _postfix(inner, functions)
        case "signed", [sign, operand]:
            yield from _postfix(operand, functions)
            if sign.kind == "MINUS":
                yield Operation("negative", 1)
        case "power", [base, exponent]:
            yield from _postfix(base, functions)
            yield from _postfix(exponent.children[-1], functions)
            yield Operation("^", 2)
        case "sum" | "product", [first, *rest]:
            yield from _postfix(first, functions)
            for sign, operand in zip(rest[::2], rest[1::2], strict=True):
                yield from _postfix(operand, functions)
                yield Operation(_OPERATOR_OF_TERMINAL[sign.kind], 2)
        case "call", [function, *arguments]:
            _require_known(function, functions)
            _require_arity(function, len(arguments), functions[function.text])
            for argument in arguments:
                yield from _postfix(argument, functions)
            yield Operation(function.text, len(arguments))


def _require_known(function: Syntax, functions: Mapping[str, int]) -> None:
    if function.text not in functions:
        fault = unknown("function", function.text, functions)
        raise InputError(
            f"In {brief(function.source)}: {fault} Put a name with brackets in quotes."
        ) from None


def _require_arity(function: Syntax, count: int, arity: int) -> None:
    if arity in (0, count):
        return
    arguments = "one argument" if arity == 1 else f"{arity} arguments"
    advice = f"; {function.text} takes {arguments}"
    if count < arity:
        raise _needs("','", function.source, at=")", advice=advice)
    raise _needs("')'", function.source, at=",", advice=advice)


def _explained(error: UnexpectedWordError, text: str, functions: Mapping[str, int]) -> InputError:
    """Return the error that tells the user where `text` stops being a formula, and why."""
    words = parse(text, "words").children
    accepted = [word for word in words if word.span.start < error.position]
    culprit = words[len(accepted)].text if len(accepted) < len(words) else ""

    # In "wall (in mm)" the parser stops at "mm", but the first mistake is to call "wall".
    for word in accepted:
        if word.kind == "FUNCTION":
            _require_known(word, functions)

    if "NUMBER" in error.expected:
        return _needs(_OPERAND, text, at=culprit)
    spellings = [word.text for word in accepted]
    if spellings.count("(") > spellings.count(")"):
        return _needs("')'", text, at=culprit)
    advice = "; put a name with spaces or signs in quotes"
    return _needs("an operator", text, at=culprit, advice=advice)


def _needs(wanted: str, text: str, at: str, advice: str = "") -> InputError:
    """Return the error for a `text` that lacks something `at` a word, or at its end if none."""
    place = brief(at) if at else "its end"
    return InputError(f"The rule {brief(text)} needs {wanted} at {place}{advice}.")
