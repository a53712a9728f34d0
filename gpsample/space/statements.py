"""What the text of a constraint states: its sides, its limits and its probability."""

from dataclasses import dataclass

from gpsample.core import InputError
from gpsample.space.formulas import Formula
from gpsample.space.grammar import Syntax, UnexpectedWordError, brief, parse, require_short

_FORMS = "'stress<=250', '1<=gain<=2', 'mass=3+-0.1' or 'a + b + c = 1'"
_SPELLINGS = {"≤": "<=", "≥": ">=", "=": "=="}


@dataclass(frozen=True)
class StatedLimits:
    """A quantity and its limits, under the names that a `Constraint` has for them.

    Attributes:
        is_difference: Whether the quantity is one formula minus another, and so is no output.
    """

    quantity: str
    low: float | None = None
    high: float | None = None
    equals: float | None = None
    tolerance: float | None = None
    is_difference: bool = False


@dataclass(frozen=True)
class Statement:
    """Any text, cut at the relations that are not in quotes.

    Attributes:
        text: All of it but a closing "@ 0.99".
        sides: The free text around the relations, whose children are its words.
        relations: Each is "<", "<=", ">", ">=", "==" or "!=".
        probability: The number after the "@", if there is one.

    Example:
        >>> statement = Statement.read("wall (mm) ≤ 2 @ 0.99")
        >>> [side.text for side in statement.sides], statement.relations, statement.probability
        (['wall (mm)', '2'], ['<='], 0.99)
    """

    text: str
    sides: list[Syntax]
    relations: list[str]
    probability: float | None

    @classmethod
    def read(cls, text: str) -> "Statement":
        """Return the statement in `text`, which is refused only if it is too long."""
        require_short(text)
        parts = parse(text, "statement").children
        sides = [part for part in parts if part.kind == "side"]
        relations = [relation_of(part) for part in parts if part.kind == "RELATION"]
        probability = None
        if parts[-1].kind == "PROBABILITY":
            probability = float(parts[-1].text)
            text = text[: sides[-1].span.stop]
        return cls(text=text, sides=sides, relations=relations, probability=probability)

    def limits(self) -> StatedLimits:
        """Return the quantity and its limits, or raise an `InputError` if it states none.

        A strict inequality counts as one that is not.
        """
        directions = [relation[0] for relation in self.relations]
        ascending = [side.text for side in self.sides]
        if ">" in directions:
            ascending.reverse()

        if not all(ascending):
            raise misshapen(self.text)
        match directions, ascending:
            case ["<"] | [">"], [smaller, larger]:
                return _inequality(smaller, larger)
            case ["<", "<"] | [">", ">"], [low, quantity, high]:
                if _number(low) is not None and _number(high) is not None:
                    return StatedLimits(quantity, low=_number(low), high=_number(high))
            case ["="], [left, right]:
                limits = _range(left, right)
                if limits is not None:
                    return limits
                # A colon is meant as an interval, even if its ends are no numbers.
                if not any(word.text == ":" for word in self.sides[1].children):
                    return _equality(left, right)
        raise misshapen(self.text)


def misshapen(text: str) -> InputError:
    """Return the error for `text` that has none of the forms of a constraint."""
    return InputError(f"A constraint must look like {_FORMS}, not {brief(text)}.")


def relation_of(word: Syntax) -> str:
    """Return the relation that `word` spells, as Python writes it."""
    return _SPELLINGS.get(word.text, word.text)


def _inequality(smaller: str, larger: str) -> StatedLimits:
    if _is_in_digits(smaller):
        return StatedLimits(larger, low=_number(smaller))
    if _number(larger) is not None:
        return StatedLimits(smaller, high=_number(larger))
    return StatedLimits(_difference(smaller, larger), high=0, is_difference=True)


def _equality(left: str, right: str) -> StatedLimits:
    if _is_in_digits(left):
        return StatedLimits(right, equals=_number(left))
    if _number(right) is not None:
        return StatedLimits(left, equals=_number(right))
    return StatedLimits(_difference(left, right), equals=0, is_difference=True)


def _range(quantity: str, text: str) -> StatedLimits | None:
    """Return the limits of `text` such as "1:2", ":250" or "3 +- 0.1", and None for any other."""
    value = _value(text)
    if value is None or value.kind == "REAL":
        return None
    first, second = (_number(part.text) for part in value.children)
    if value.kind == "interval":
        return StatedLimits(quantity, low=first, high=second)
    return StatedLimits(quantity, equals=first, tolerance=second)


def _difference(left: str, right: str) -> str:
    """Return the formula for `left` minus `right`."""
    # Each side is read alone, so that a fault is shown in the user's own words.
    Formula.read(left)
    is_single_term = len(Formula.read(right).steps) == 1
    return f"{left} - {right}" if is_single_term else f"{left} - ({right})"


def _is_in_digits(text: str) -> bool:
    """Return whether `text` is a number other than "inf" or "nan", which may be names."""
    return _number(text) is not None and not text[-1].isalpha()


def _number(text: str) -> float | None:
    value = _value(text)
    if value is None or value.kind != "REAL":
        return None
    return float(text.replace("−", "-"))


def _value(text: str) -> Syntax | None:
    try:
        return parse(text, "value")
    except UnexpectedWordError:
        return None
