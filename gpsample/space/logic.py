"""Rules that join comparisons with and, or and not, and so can name the options of choices.

A rule is worked out as its excess: a number within ±1 that is negative where the rule holds. So
"and" is the largest excess of its parts, "or" is the smallest, and "not" changes the sign.
"""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.space.formulas import Formula
from gpsample.space.grammar import QUOTES, Syntax, UnexpectedWordError, brief, parse
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.space.statements import Statement, relation_of

# From points [..., d] and which of their inputs are active [..., d], the excess [...].
_Excess = Callable[[Tensor, Tensor], Tensor]

_ROUNDING = 1e-12  # two sides are equal if they differ by less than this share of their size
_LEAST_SIZE = 1e-300  # so that 0 can be compared with 0
_DECIMAL = re.compile(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?")


def is_logic(text: str) -> bool:
    """Return whether `text` is a rule of logic, rather than the limits of one quantity.

    The keywords alone do not settle it, since they may be part of an output's name, as they are in
    "1 <= wear and tear <= 2" and "not hot <= 1".
    """
    statement = Statement.read(text)
    if not statement.relations:
        return False
    if "!=" in statement.relations or _is_negated(statement):
        return True
    between_relations = statement.sides[1:-1]
    return any(map(_has_connective, between_relations)) and not _is_two_sided_limit(statement)


def _is_negated(statement: Statement) -> bool:
    """Return whether the statement has the form "not (…)"."""
    opening = [word.text for word in statement.sides[0].children[:2]]
    return opening == ["not", "("] and statement.sides[-1].text.endswith(")")


def _has_connective(side: Syntax) -> bool:
    """Return whether "and" or "or" stands alone in `side`, unlike in "salt-and-pepper"."""
    for word in side.children:
        if word.text in ("and", "or"):
            with_neighbours = side.source[word.span.start - 1 : word.span.stop + 1]
            if re.fullmatch(r"[\s)]\w+[\s(]", with_neighbours):
                return True
    return False


def _is_two_sided_limit(statement: Statement) -> bool:
    """Return whether the statement has the form "1 <= … <= 2"."""
    ascends_twice = [relation[0] for relation in statement.relations] == ["<", "<"]
    ends = statement.sides[0], statement.sides[-1]
    return ascends_twice and all(_DECIMAL.fullmatch(end.text) for end in ends)


@dataclass(frozen=True)
class Logic:
    """The rule `text`, as a function of the inputs of `space`.

    A comparison with an input that is inactive is false.
    """

    text: str
    space: Space

    def __call__(self, x: Tensor) -> Tensor:
        """Return the excess [...] at points `x` [..., d], which is negative where it holds."""
        return self._excess(x, self.space.conditions.active(x))

    def __getstate__(self) -> dict[str, object]:
        # The cached function cannot be pickled, and is built again when it is needed.
        return {"text": self.text, "space": self.space}

    def check(self) -> None:
        """Raise an `InputError` unless the rule can be read."""
        _ = self._excess

    @cached_property
    def _excess(self) -> _Excess:
        try:
            tree = parse(self.text, "logic", literal=_brackets_of_last_option(self.text))
        except UnexpectedWordError as error:
            # The grammar of logic takes any text whose brackets match.
            raise _unmatched_bracket(self.text, error.position) from None
        return self._built(tree)

    def _built(self, node: Syntax) -> _Excess:
        """Return the excess of a part of the rule's tree."""
        match node.kind, node.children:
            case "any" | "all", parts:
                join = torch.minimum if node.kind == "any" else torch.maximum
                excesses = [self._built(part) for part in parts]
                return lambda x, active: reduce(join, (excess(x, active) for excess in excesses))
            case "negation", [inner]:
                excess = self._built(inner)
                return lambda x, active: -excess(x, active)
            case "comparison", [left, relation, right]:
                return self._comparison(left.text, relation_of(relation), right.text)
            case "comparison", [phrase] if [part.kind for part in phrase.children] == ["brackets"]:
                brackets = phrase.children[0]
                return self._built(brackets.children[0])
        raise InputError(
            f"In the rule {brief(self.text)}, {brief(node.text)} must be one comparison, such as "
            "kind == steel or width <= 2."
        )

    def _comparison(self, left: str, relation: str, right: str) -> _Excess:
        """Return the excess of a choice compared with an option, or of two formulas."""
        names = self.space.names
        name = left.strip(QUOTES)
        entry = self.space.inputs.get(name)
        if isinstance(entry, Choice) and relation in ("==", "!="):
            left_formula = Formula((name,))
            right_formula = Formula((_option_code(entry, name, right.strip(QUOTES)),))
            columns = [names.index(name)]
        elif isinstance(entry, Choice) and not entry.is_numeric:
            raise InputError(f"The choice {name!r} has no order; compare it with == or !=.")
        else:
            left_formula = Formula.read(left)
            right_formula = Formula.read(right)
            columns = [self._column(used) for used in left_formula.names + right_formula.names]

        def excess(x: Tensor, active: Tensor) -> Tensor:
            inputs = dict(zip(names, x.unbind(-1), strict=True))
            value = _compared(left_formula(inputs), relation, right_formula(inputs), x=x)
            return value.where(active[..., columns].all(-1), 1)

        return excess

    def _column(self, name: str) -> int:
        """Return the column of an input that a formula names, which must be a number."""
        if name not in self.space.inputs:
            raise InputError(
                f"In the rule {brief(self.text)}: {unknown('input', name, self.space.names)}"
            )
        entry = self.space.inputs[name]
        if isinstance(entry, Choice) and not entry.is_numeric:
            raise InputError(f"Compare the choice {name!r} with an option, as {name} == OPTION.")
        return self.space.names.index(name)


def _compared(left: Tensor, relation: str, right: Tensor, x: Tensor) -> Tensor:
    """Return the excess [...] of a relation between two values at the points `x` [..., d]."""
    difference = left - right + 0 * x[..., 0]  # has the points' shape, even between constants
    size = left.abs() + right.abs() + _LEAST_SIZE
    if relation in ("==", "!="):
        are_equal = (difference / size).abs() < _ROUNDING
        holds = are_equal if relation == "==" else ~are_equal
        return 1 - 2 * holds.to(x)
    overshoot = difference if relation in ("<", "<=") else -difference
    margin = _ROUNDING if relation in ("<", ">") else -_ROUNDING
    return overshoot / size + margin


def _option_code(choice: Choice, name: str, label: str) -> float:
    """Return the number that stands in a tensor for the option `label` of the input `name`."""
    labels = [str(option) for option in choice.options + choice.former]
    if label in ("true", "false") and label not in labels:
        label = label.title()
    if label in labels:
        return choice.codes[labels.index(label)]
    with contextlib.suppress(ValueError):  # 1.0 is the option 1
        return choice.code(float(label), name)
    raise unknown(f"option of {name}", label, labels)


def _brackets_of_last_option(text: str) -> tuple[int, ...]:
    """Return the positions of the last side's unmatched brackets, as in "size != (0, 10]"."""
    sides = Statement.read(text).sides
    words = [word.text for side in sides for word in side.children]
    unclosed = words.count("(") - words.count(")")
    surplus = "(" if unclosed > 0 else ")"
    positions = [word.span.start for word in sides[-1].children if word.text == surplus]
    return tuple(positions[: abs(unclosed)])


def _unmatched_bracket(text: str, position: int) -> InputError:
    """Return the error for a rule whose brackets stop matching at this `position`."""
    if position == len(text):
        fault = "needs ')' at its end"
    else:
        fault = f"has an unmatched ')' at {brief(text[position:])}"
    return InputError(f"The rule {brief(text)} {fault}; put an option with a bracket in quotes.")
