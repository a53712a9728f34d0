"""The kinds of input: continuous, whole-numbered, and a choice among options."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any, ClassVar

from gpsample.core import options
from gpsample.core.errors import InputError, unknown


@dataclass(frozen=True)
class Real:
    """A continuous input. With `log`, it is sampled and modelled by its logarithm.

    Equal bounds hold the input fixed.
    """

    low: float
    high: float
    log: bool = False
    discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", options.real(self.low, "low"))
        object.__setattr__(self, "high", options.real(self.high, "high"))
        if self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g}); swap them.")
        if options.flag(self.log, "log") and self.low <= 0:
            raise InputError(f"low must be positive on a log scale, not {self.low:g}.")

    @property
    def width(self) -> float:
        """The length of the range, in natural logarithms on a log scale."""
        return math.log(self.high / self.low) if self.log else self.high - self.low

    def value(self, number: float) -> Any:
        """What the simulator is given for `number` in a tensor."""
        return number


@dataclass(frozen=True)
class Integer(Real):
    """A whole number from `low` to `high`, both included."""

    discrete = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**52:
            raise InputError(f"An Integer needs whole bounds, not {self.low:g} and {self.high:g}.")

    def value(self, number: float) -> Any:
        """An int, unless a point that is not whole was told."""
        return number if number % 1 else int(number)

    def __repr__(self) -> str:
        return f"Integer({self.low:.0f}, {self.high:.0f}{', log=True' * self.log})"


@dataclass(frozen=True, init=False)
class Choice:
    """One of `options`, which have no order: text, numbers, booleans or None.

    In a tensor, a choice is its index.
    """

    options: tuple[Any, ...]
    low: ClassVar[float] = 0.0
    log: ClassVar[bool] = False
    discrete: ClassVar[bool] = True

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, str | Set | Mapping) or not isinstance(options, Iterable):
            raise InputError(f"A Choice takes a list of options, not {options!r}.")
        listed = tuple(item.item() if hasattr(item, "item") else item for item in options)
        plain = all(item is None or isinstance(item, str | numbers.Real) for item in listed)
        if not (listed and plain and len({*listed}) == len(listed)):
            raise InputError(
                f"A Choice needs different options that are text or numbers, not {list(listed)}."
            )
        object.__setattr__(self, "options", listed)

    @property
    def high(self) -> float:
        """The last index."""
        return len(self.options) - 1.0

    width = high

    def value(self, number: float) -> Any:
        """The option with this index."""
        return self.options[int(number)]

    def index(self, value: Any, name: str) -> int:
        """The index of the option `value` of the input `name`."""
        value = value.item() if hasattr(value, "item") else value
        if value not in self.options:
            raise unknown(f"option of {name}", value, map(str, self.options))
        return self.options.index(value)


Input = Real | Choice


def read_input(name: str, entry: Any) -> Input:
    """The input that `entry` describes: itself, or a pair of bounds."""
    if not isinstance(name, str):
        raise InputError(f"An input's name must be text, not {name!r}.")
    if isinstance(entry, Input):
        return entry
    try:
        low, high = entry
    except (TypeError, ValueError):
        raise InputError(
            f"Input {name!r} must be (low, high) or a Real, an Integer or a Choice, not {entry!r}."
        ) from None
    try:
        return Real(low, high)
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None
