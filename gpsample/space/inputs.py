"""The kinds of input: a range, whole numbers, listed values, and a choice among options."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

from gpsample.core import InputError, figure, limits, options, unknown
from gpsample.space.extras import extras_of, settle_history, settle_scatter


@dataclass(frozen=True, repr=False)
class Real:
    """A number from `low` to `high`. With `log`, it is sampled and modelled by its logarithm.

    Equal bounds hold the input fixed. With a `step`, it takes only `low` plus multiples of that, on
    either scale, and `high` comes down to the last of those.

    With a `std`, a number or such as "3%", you choose only the nominal value, and the actual one
    scatters normally around it. Its `correlation` with other inputs is as for a `Random` one.

    A `periodic` input is an angle, whose `high` is its `low` again. Any input may exist only `when`
    others have certain values, as {"optimizer": ["sgd", "rmsprop"]}; otherwise the simulator gets
    None. One that is new to a study says what it `was` in the earlier runs.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    std: float | str | None = field(default=None, kw_only=True)
    correlation: Any = field(default=None, kw_only=True)
    periodic: bool = field(default=False, kw_only=True)
    when: Any = field(default=None, kw_only=True)
    was: float | None = field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        settle_scatter(self, self.std, self.correlation)
        settle_history(self, self.when, self.was)
        if options.flag(self.periodic, "periodic") and (self.log or self.discrete or self.std):
            raise InputError("A periodic input can have no log scale, no steps and no std.")
        object.__setattr__(self, "low", options.real(self.low, "low"))
        object.__setattr__(self, "high", options.real(self.high, "high"))
        if self.low > self.high:
            raise InputError(
                f"low ({figure(self.low)}) is above high ({figure(self.high)}); swap them."
            )
        if options.flag(self.log, "log") and self.low <= 0:
            raise InputError(f"low must be positive on a log scale, not {figure(self.low)}.")
        if self.step is None:
            return
        step, span = options.real(self.step, "step"), self.high - self.low
        if step <= 0 or (span and not 1 - 1e-9 <= span / step <= 2**52):
            raise InputError(
                f"step must be positive and fit in the range of {span:g}, not {step:g}."
            )
        last = _decimal(self.low) + math.floor(span / step + 1e-9) * _decimal(step)
        object.__setattr__(self, "step", step)
        object.__setattr__(self, "high", min(self.high, float(last)))

    @property
    def discrete(self) -> bool:
        """Whether it goes in steps."""
        return self.spacing > 0

    @property
    def spacing(self) -> float:
        """The step; 0 for a continuous input."""
        return self.step or 0.0

    @property
    def count(self) -> float:
        """How many values it can take."""
        if not self.discrete:
            return math.inf if self.width else 1
        return round((self.high - self.low) / self.spacing) + 1

    @property
    def width(self) -> float:
        """The length of the range, in natural logarithms on a log scale."""
        return math.log(self.high / self.low) if self.log else self.high - self.low

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of its axis, which leave the first and last step as much room as the others."""
        half = self.spacing / 2 * (self.width > 0)
        return max(self.low - half, self.low / 2 if self.log else -math.inf), self.high + half

    def value(self, number: float) -> Any:
        """What the simulator is given for `number` in a tensor."""
        return number

    def __repr__(self) -> str:
        step = f", step={self.step}" * (self.step is not None)
        return f"Real(low={self.low}, high={self.high}, log={self.log}{step}{extras_of(self)})"


@dataclass(frozen=True, repr=False)
class Integer(Real):
    """A whole number from `low` to `high`, both included, in steps of 1 or of `step`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spacing % 1:
            raise InputError(f"An Integer needs a whole step, not {self.step:g}.")
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**52:
            raise InputError(
                f"An Integer needs whole bounds, not {figure(self.low)} and {figure(self.high)}."
            )

    @property
    def spacing(self) -> float:
        """The step."""
        return self.step or 1.0

    def value(self, number: float) -> Any:
        """An int, unless a point that is not whole was told."""
        return number if number % 1 else int(number)

    def __repr__(self) -> str:
        more = ", log=True" * self.log + f", step={self.spacing:.0f}" * (self.step is not None)
        return f"Integer({self.low:.0f}, {self.high:.0f}{more}{extras_of(self)})"


@dataclass(frozen=True, init=False, repr=False)
class Levels:
    """One of some numbers, such as catalogue sizes. The model knows their order and distances.

    A tensor holds the value itself. With `log`, the model goes by their logarithms. `std` and
    `correlation` are a part's tolerance. They, `when` and `was` are as for a `Real`.
    """

    values: tuple[float, ...]
    log: bool
    std: float | str | None
    correlation: Any
    when: Any
    was: float | None = field(compare=False)
    discrete: ClassVar[bool] = True

    def __init__(
        self,
        values: Iterable[float],
        log: bool = False,
        *,
        std: float | str | None = None,
        correlation: Mapping[str, float] | None = None,
        when: Mapping[str, Any] | None = None,
        was: float | None = None,
    ) -> None:
        settle_scatter(self, std, correlation)
        settle_history(self, when, was)
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"Levels takes a list of numbers, not {values!r}.")
        listed = [item.item() if hasattr(item, "item") else item for item in values]
        if not listed or len({options.real(v, "Each level") for v in listed}) < len(listed):
            raise InputError(f"Levels needs numbers that all differ, not {listed}.")
        if options.flag(log, "log") and min(listed) <= 0:
            raise InputError(f"Levels must be positive on a log scale, not {min(listed):g}.")
        object.__setattr__(self, "values", (*sorted(listed),))
        object.__setattr__(self, "log", bool(log))

    @property
    def low(self) -> float:
        """The first value."""
        return float(self.values[0])

    @property
    def high(self) -> float:
        """The last value."""
        return float(self.values[-1])

    @property
    def count(self) -> int:
        """How many values there are."""
        return len(self.values)

    @property
    def width(self) -> float:
        """The length of the range, in natural logarithms on a log scale."""
        return math.log(self.high / self.low) if self.log else self.high - self.low

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of its axis, half a gap beyond the first and the last value."""
        second, before = self.values[:2][-1], self.values[-2:][0]
        if self.log:
            return self.low * (self.low / second) ** 0.5, self.high * (self.high / before) ** 0.5
        return self.low - (second - self.low) / 2, self.high + (self.high - before) / 2

    def value(self, number: float) -> Any:
        """The level as it was listed, so an int stays one."""
        return self.values[self.values.index(number)] if number in self.values else number

    def __repr__(self) -> str:
        return f"Levels(values={self.values}, log={self.log}{extras_of(self)})"


@dataclass(frozen=True, init=False, repr=False)
class Choice:
    """One of `options`, which have no order: text, numbers, booleans or None.

    In a tensor or an array, an option that is a number or a boolean is that number, and any other
    is its index; `codes` lists them. The `former` options come after the others: they may be told
    and the model learns from them, but they are never proposed. `when` and `was` are as for a
    `Real`.
    """

    options: tuple[Any, ...]
    former: tuple[Any, ...] = field(repr=False, compare=False)
    when: Any
    was: Any = field(compare=False)
    log: ClassVar[bool] = False
    discrete: ClassVar[bool] = True
    spacing: ClassVar[float] = 1.0

    def __init__(
        self,
        options: Iterable[Any],
        former: Iterable[Any] = (),
        *,
        when: Mapping[str, Any] | None = None,
        was: Any = None,
    ) -> None:
        settle_history(self, when, was)
        object.__setattr__(self, "options", _options(options))
        object.__setattr__(self, "former", _options(former))
        listed = [*self.options, *self.former]
        plain = all(item is None or isinstance(item, str | numbers.Real) for item in listed)
        if not (self.options and plain and len({*listed}) == len(listed)):
            raise InputError(
                f"A Choice needs different options that are text or numbers, not {listed}."
            )

    @cached_property
    def codes(self) -> tuple[float, ...]:
        """The number that stands in a tensor for each option, and then for each former one.

        Where an option is no number and its index is taken by one that is, it gets a negative code.
        """
        listed = self.options + self.former
        taken = {float(option) for option in listed if _is_number(option)}
        spare = (code for code in itertools.count(-1, -1) if code not in taken)
        return tuple(
            float(option if _is_number(option) else next(spare) if index in taken else index)
            for index, option in enumerate(listed)
        )

    @property
    def is_numeric(self) -> bool:
        """Whether every option is a number."""
        return all(map(_is_number, self.options + self.former))

    @property
    def low(self) -> float:
        """The least code of an option."""
        return min(self.codes[: self.count])

    @property
    def high(self) -> float:
        """The greatest code of an option."""
        return max(self.codes[: self.count])

    @property
    def width(self) -> float:
        """The last index."""
        return self.count - 1.0

    @property
    def count(self) -> int:
        """How many options there are."""
        return len(self.options)

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of an axis on which each index has an equal cell."""
        return (-0.5, self.count - 0.5) if self.count > 1 else (0, 0)

    def value(self, number: float) -> Any:
        """The option with this code."""
        return (self.options + self.former)[self.index_of(number)]

    def index_of(self, code: float) -> int:
        """The index of the option whose code is nearest to this one."""
        return min(range(len(self.codes)), key=lambda index: abs(self.codes[index] - code))

    def code(self, value: Any, name: str) -> float:
        """The code of the option `value` of the input `name`."""
        value = value.item() if hasattr(value, "item") else value
        known = self.options + self.former
        # A column that mixes words and numbers is all text once it has been through a file.
        for spellings in known, [*map(str, known)]:
            if value in spellings:
                return self.codes[spellings.index(value)]
        raise unknown(f"option of {name}", value, map(str, self.options))

    def __repr__(self) -> str:
        return f"Choice(options={self.options}{extras_of(self)})"


@dataclass(frozen=True, init=False, repr=False)
class Fidelity(Choice):
    """How finely the simulator runs: two to five levels with their costs, the true one last.

    The simulator gets the level's name. A tensor holds that if it is a number, or else its index.
    Answers are those of the last level, and a budget counts the cost of so many runs of that.
    """

    levels: tuple[tuple[Any, float], ...]
    options: tuple[Any, ...] = field(init=False)
    former: tuple[Any, ...] = field(init=False)
    when: Any = field(init=False)
    was: Any = field(init=False, compare=False)

    def __init__(self, levels: Mapping[Any, float] | Iterable[tuple[Any, float]]) -> None:
        try:
            pairs = [*levels.items()] if isinstance(levels, Mapping) else [*map(tuple, levels)]
            names, costs = zip(*pairs, strict=True)
        except (TypeError, ValueError):
            names = costs = ()
        if not 2 <= len(names) <= limits.MOST_LEVELS:
            raise InputError(
                f"A Fidelity takes a dict of 2 to {limits.MOST_LEVELS} levels and their costs, "
                f"such as {{'coarse': 0.1, 'fine': 1}}, not {levels!r}."
            )
        super().__init__(names)
        costs = tuple(options.real(cost, "A level's cost") for cost in costs)
        if costs[0] <= 0 or any(a >= b for a, b in itertools.pairwise(costs)):
            raise InputError(
                f"A Fidelity's costs must be positive and rise to the true level, which is the "
                f"last, not {[*costs]}."
            )
        object.__setattr__(self, "levels", (*zip(self.options, costs, strict=True),))

    @property
    def width(self) -> float:
        """Nothing, as no search moves along it."""
        return 0.0

    @property
    def ends(self) -> tuple[float, float]:
        """Both are the index of the last level."""
        return self.count - 1.0, self.count - 1.0

    def __repr__(self) -> str:
        return f"Fidelity({dict(self.levels)})"


Input = Real | Levels | Choice


def decimals(number: float) -> int:
    """How many decimals it takes to write `number`."""
    return max(-int(_decimal(number).normalize().as_tuple().exponent), 0)


def most_decimals(values: Iterable[float]) -> int:
    """The most `decimals` of any of the `values`. Some thousands stand for a longer column."""
    return max(map(decimals, islice({*values}, 5000)))


def described(entry: Input, with_unit: Callable[[str], str] = str) -> str:
    """The values that an input can take, and when, in words. `with_unit` rewrites a number."""
    needs = (f"{name} is {' or '.join(map(str, values))}" for name, values in entry.when or ())
    return _values_of(entry, with_unit) + f", when {' and '.join(needs)}" * bool(entry.when)


def _values_of(entry: Input, with_unit: Callable[[str], str]) -> str:
    if words := getattr(entry, "words", None):  # of one that scatters
        return words(with_unit)
    if isinstance(entry, Fidelity):
        return ", ".join(f"{name} at a cost of {cost:g}" for name, cost in entry.levels)
    scale = ", on a log scale" * entry.log + ", periodic" * getattr(entry, "periodic", False)
    if isinstance(entry, Real):
        whole = ", whole numbers" * entry.discrete
        steps = f", in steps of {with_unit(figure(entry.step))}" if entry.step else whole
        ends = (with_unit(figure(end, entry.high - entry.low)) for end in (entry.low, entry.high))
        return f"{' to '.join(ends)}{steps}{scale}"
    listed = entry.options if isinstance(entry, Choice) else map(with_unit, map(str, entry.values))
    return f"one of {', '.join(map(str, listed))}{scale}"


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
            f"Input {name!r} must be (low, high) or a Real, an Integer, Levels, a Choice, "
            f"a Fidelity or Random, not {entry!r}."
        ) from None
    try:
        return Real(low, high)
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None


def _is_number(option: Any) -> bool:
    return isinstance(option, numbers.Real) and math.isfinite(option)


def _decimal(number: float) -> Decimal:
    return Decimal(repr(float(number)))


def _options(given: Iterable[Any]) -> tuple[Any, ...]:
    if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"A Choice takes a list of options, not {given!r}.")
    return tuple(item.item() if hasattr(item, "item") else item for item in given)
