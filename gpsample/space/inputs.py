"""The kinds of input: a range, whole numbers, listed values, and a choice among options."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from gpsample.core import InputError, figure, limits, options, unknown
from gpsample.space.decimals import as_decimal
from gpsample.space.extras import extras_of, set_scatter, set_was, set_when

_LARGEST_WHOLE = 2**52  # up to which float64 counts exactly, with room for a half
_STEP_ROUNDING = 1e-9  # of a step, by which a range may fall short of a whole number of them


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
        set_scatter(self, self.std, self.correlation)
        set_when(self, self.when)
        set_was(self, self.was)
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
        if self.step is not None:
            self._set_step(options.real(self.step, "step"))

    @property
    def discrete(self) -> bool:
        """Whether it goes in steps."""
        return self.spacing > 0

    @property
    def spacing(self) -> float:
        """The step, which is 0 for a continuous input."""
        return self.step or 0.0

    @property
    def count(self) -> float:
        """How many values it can take, which is infinite for a continuous range."""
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
        half_step = self.spacing / 2 if self.width > 0 else 0.0
        start = self.low - half_step
        if self.log:  # the axis must stay positive
            start = max(start, self.low / 2)
        return start, self.high + half_step

    def value(self, number: float) -> Any:
        """Return what the simulator is given where a tensor holds `number`."""
        return number

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step}"
        return f"Real(low={self.low}, high={self.high}, log={self.log}{step}{extras_of(self)})"

    def _set_step(self, step: float) -> None:
        """Check the `step`, and lower `high` to the last value that it reaches."""
        span = self.high - self.low
        if step <= 0 or (span and not 1 - _STEP_ROUNDING <= span / step <= _LARGEST_WHOLE):
            raise InputError(
                f"step must be positive and fit in the range of {span:g}, not {step:g}."
            )
        steps = math.floor(span / step + _STEP_ROUNDING)
        last = as_decimal(self.low) + steps * as_decimal(step)
        object.__setattr__(self, "step", step)
        object.__setattr__(self, "high", min(self.high, float(last)))


@dataclass(frozen=True, repr=False)
class Integer(Real):
    """A whole number from `low` to `high`, both included, in steps of 1 or of `step`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spacing % 1:
            raise InputError(f"An Integer needs a whole step, not {self.step:g}.")
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > _LARGEST_WHOLE:
            raise InputError(
                f"An Integer needs whole bounds, not {figure(self.low)} and {figure(self.high)}."
            )

    @property
    def spacing(self) -> float:
        """The step, which is 1 by default."""
        return self.step or 1.0

    def value(self, number: float) -> Any:
        """Return `number` as an int, unless a point was told at which it is not whole."""
        return number if number % 1 else int(number)

    def __repr__(self) -> str:
        log = ", log=True" if self.log else ""
        step = "" if self.step is None else f", step={self.spacing:.0f}"
        return f"Integer({self.low:.0f}, {self.high:.0f}{log}{step}{extras_of(self)})"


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
        set_scatter(self, std, correlation)
        set_when(self, when)
        set_was(self, was)
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"Levels takes a list of numbers, not {values!r}.")
        listed = [_as_python(value) for value in values]
        distinct = {options.real(value, "Each level") for value in listed}
        if not listed or len(distinct) < len(listed):
            raise InputError(f"Levels needs numbers that all differ, not {listed}.")
        if options.flag(log, "log") and min(listed) <= 0:
            raise InputError(f"Levels must be positive on a log scale, not {min(listed):g}.")
        object.__setattr__(self, "values", tuple(sorted(listed)))
        object.__setattr__(self, "log", bool(log))

    @property
    def low(self) -> float:
        """The least value."""
        return float(self.values[0])

    @property
    def high(self) -> float:
        """The greatest value."""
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
        if self.count == 1:
            return self.low, self.high
        second = self.values[1]
        last_but_one = self.values[-2]
        if self.log:
            start = self.low * (self.low / second) ** 0.5
            return start, self.high * (self.high / last_but_one) ** 0.5
        return self.low - (second - self.low) / 2, self.high + (self.high - last_but_one) / 2

    def value(self, number: float) -> Any:
        """Return the level `number` as it was listed, so that an int stays one."""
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
        set_when(self, when)
        object.__setattr__(self, "was", was)
        object.__setattr__(self, "options", _read_options(options))
        object.__setattr__(self, "former", _read_options(former))
        listed = list(self.options + self.former)
        are_plain = all(item is None or isinstance(item, str | numbers.Real) for item in listed)
        if not (self.options and are_plain and len(set(listed)) == len(listed)):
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
        codes = []
        for index, option in enumerate(listed):
            if _is_number(option):
                codes.append(float(option))
            else:
                codes.append(float(next(spare) if index in taken else index))
        return tuple(codes)

    @property
    def is_numeric(self) -> bool:
        """Whether every option is a number."""
        return all(_is_number(option) for option in self.options + self.former)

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
        """The index of the last option."""
        return self.count - 1.0

    @property
    def count(self) -> int:
        """How many options there are, without the former ones."""
        return len(self.options)

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of an axis on which each index has an equal cell."""
        return (-0.5, self.count - 0.5) if self.count > 1 else (0, 0)

    def value(self, number: float) -> Any:
        """Return the option whose code is `number`."""
        return (self.options + self.former)[self.index_of(number)]

    def index_of(self, code: float) -> int:
        """Return the index of the option whose code is nearest to `code`."""
        return min(range(len(self.codes)), key=lambda index: abs(self.codes[index] - code))

    def code(self, value: Any, name: str) -> float:
        """Return the code of the option `value`. An error calls this input `name`."""
        value = _as_python(value)
        listed = self.options + self.former
        # A column that mixes words and numbers is all text once it has been through a file.
        as_text = tuple(str(option) for option in listed)
        for spellings in (listed, as_text):
            if value in spellings:
                return self.codes[spellings.index(value)]
        raise unknown(f"option of {name}", value, as_text[: self.count])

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
            pairs = levels.items() if isinstance(levels, Mapping) else levels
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
        if costs[0] <= 0 or any(lower >= upper for lower, upper in itertools.pairwise(costs)):
            raise InputError(
                f"A Fidelity's costs must be positive and rise to the true level, which is the "
                f"last, not {list(costs)}."
            )
        object.__setattr__(self, "levels", tuple(zip(self.options, costs, strict=True)))

    @property
    def width(self) -> float:
        """Zero, as no search moves along it."""
        return 0.0

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of its axis, which are both the index of the last level."""
        return self.count - 1.0, self.count - 1.0

    def __repr__(self) -> str:
        return f"Fidelity({dict(self.levels)})"


Input = Real | Levels | Choice


def _is_number(option: Any) -> bool:
    return isinstance(option, numbers.Real) and math.isfinite(option)


def _as_python(value: Any) -> Any:
    """A scalar of NumPy or torch as Python's own, and anything else as it is."""
    return value.item() if hasattr(value, "item") else value


def _read_options(given: Iterable[Any]) -> tuple[Any, ...]:
    if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"A Choice takes a list of options, not {given!r}.")
    return tuple(_as_python(option) for option in given)
