"""The parser of all that users state as text: formulas, constraints and logic.

The rules are in `grammar.lark`. Text becomes a tree of `Syntax`, and is never run as Python.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING, Literal, get_args

from gpsample.core import InputError

if TYPE_CHECKING:
    from lark import Lark, ParseTree, Token

Start = Literal["formula", "words", "statement", "value", "logic"]

MOST_CHARACTERS = 10_000
MOST_DEPTH = 32
QUOTES = "'\"`"

# The kinds of node whose children count as one level deeper. A long sum is flat.
_NESTING = {"signed", "exponent", "call", "group", "any", "all", "negation", "brackets"}
_MOST_SHOWN = 80  # characters of a user's text in a message


class UnexpectedWordError(Exception):
    """The grammar allows nothing but the `expected` terminals at this `position` of a text.

    The caller, who knows what the text is for, turns it into a sentence for the user.
    """

    def __init__(self, position: int, expected: set[str]) -> None:
        super().__init__(position, expected)
        self.position = position
        self.expected = expected


@dataclass(frozen=True, eq=False)
class Syntax:
    """A node in the tree of the text `source`, at this `depth` of nesting."""

    _node: "ParseTree | Token"
    source: str
    depth: int = 0

    @property
    def kind(self) -> str:
        """The name in the grammar of its rule, such as "sum", or terminal, such as "NAME"."""
        return self._node.type if isinstance(self._node, str) else str(self._node.data)

    @property
    def span(self) -> slice:
        """Where it lies in the source. A node with no words has an empty span."""
        if isinstance(self._node, str):
            return slice(self._node.start_pos, self._node.end_pos)
        place = self._node.meta
        return slice(0, 0) if place.empty else slice(place.start_pos, place.end_pos)

    @property
    def text(self) -> str:
        """Its part of the source, as the user wrote it."""
        return self.source[self.span]

    @cached_property
    def children(self) -> tuple["Syntax", ...]:
        """Its parts, without punctuation and keywords.

        Going beyond `MOST_DEPTH` raises an `InputError`, so the tree is safe to walk by recursion.
        """
        if isinstance(self._node, str):
            return ()
        depth = self.depth + 1 if self.kind in _NESTING else self.depth
        if depth > MOST_DEPTH:
            raise InputError(
                f"The rule {brief(self.source)} is nested beyond the limit of {MOST_DEPTH} levels."
            )
        return tuple(Syntax(child, self.source, depth) for child in self._node.children)


@lru_cache(maxsize=256)  # a constraint is read again each time that it is checked or shown
def parse(text: str, start: Start, literal: tuple[int, ...] = ()) -> Syntax:
    """Return the tree of `text` by the grammar's rule `start`, or raise `UnexpectedWordError`.

    Any text is `words` and a `statement`. The characters at the positions `literal` count as free
    text, whatever they would otherwise mean.
    """
    from lark import UnexpectedToken

    characters = list(text)
    for position in literal:
        characters[position] = "?"
    try:
        return Syntax(_parser().parse("".join(characters), start), text)
    except UnexpectedToken as error:
        position = len(text) if error.token.type == "$END" else error.token.start_pos
        raise UnexpectedWordError(position, error.expected) from None


@cache
def _parser() -> "Lark":
    """Import Lark and build the parser, which a study that states nothing as text never needs."""
    from lark import Lark

    return Lark.open(
        "grammar.lark",
        rel_to=__file__,
        parser="lalr",
        start=list(get_args(Start)),
        propagate_positions=True,
    )


def require_short(text: str) -> None:
    """Refuse a rule that is beyond the limit of length."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The rule {brief(text)} has {len(text):,} characters, beyond the limit of "
            f"{MOST_CHARACTERS:,}; give a function instead."
        )


def brief(text: str) -> str:
    """Return `text` in quotes, cut short enough for a message."""
    return repr(text if len(text) <= _MOST_SHOWN else f"{text[: _MOST_SHOWN - 3]}…")
