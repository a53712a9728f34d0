"""Inputs that scatter. Each is the range of the actual values that the simulator may be given."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, figure, options, warn
from gpsample.space.distribution import REACH, Quantiles, by_name
from gpsample.space.extras import read_correlation, read_std, settle_history
from gpsample.space.inputs import Input, Levels, Real, described

USUAL = 3.0  # the normal score up to which a design or a picture spreads its points
_RARE = 1e-4  # a probability beyond a physical bound that is refused, and not taken as on it
_LONG_TAIL, _LONGEST = 100, 1e4  # in interquartile ranges


@dataclass(frozen=True, init=False, repr=False)
class Scattered(Real):
    """An input whose actual value follows from a `nominal` one and a standard normal score."""

    low: float = field(init=False, compare=False)
    high: float = field(init=False, compare=False)
    log: bool = field(init=False, compare=False)
    step: float | None = field(init=False, compare=False, default=None)
    std: float | str | None = field(init=False, compare=False, default=None)
    correlation: Any = field(init=False, default=None)
    periodic: bool = field(init=False, compare=False, default=False)
    when: Any = field(init=False, default=None)
    was: float | None = field(init=False, compare=False, default=None)

    @property
    @abstractmethod
    def nominal(self) -> Real | Levels:
        """The values that a design can have."""

    @abstractmethod
    def words(self, with_unit: Callable[[str], str]) -> str:
        """Those, and the scatter."""

    @property
    def cut_off(self) -> float:
        """The probability beyond the range in a heavy tail, which the model cannot speak for."""
        return 0.0

    @abstractmethod
    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        """The values for these `nominal` values and normal scores, within the range."""

    def usual(self, shares: Tensor) -> Tensor:
        """The values at these `shares` of the way through those that are usual."""
        low, high, ones = self.nominal.low, self.nominal.high, torch.ones_like(shares)
        first, last = (self.actual(low * ones, sign * USUAL * ones) for sign in (-1, 1))
        nominal = low * (high / low) ** shares if self.nominal.log else low + (high - low) * shares
        # A wide range of nominal values needs nothing added.
        weight = (last - first) / (last - first + high - low).clamp_min(1e-300) if high > low else 1
        return self.actual(nominal, USUAL * weight * (2 * shares - 1))


@dataclass(frozen=True, init=False, repr=False)
class RandomInput(Scattered):
    """An input that nobody chooses, such as a load.

    Args:
        distribution: Any continuous one of `scipy.stats`; or its name, with its `parameters`.
        correlation: With other inputs that scatter, by name. It is that of their normal scores (a
            Gaussian copula), and so Pearson's if both are normal.
        bounds: The least and the greatest value that is physically possible. A distribution that
            passes them with a probability over 1e-4 is refused, and no run ever does.
        when: As for a `Real`.
        was: As for a `Real`.
    """

    distribution: Quantiles = None  # type: ignore[assignment]
    correlation: Any = None
    bounds: tuple[float, float] | None = None
    when: Any = None
    was: float | None = field(default=None, compare=False)

    def __init__(
        self,
        distribution: Any,
        *,
        correlation: Mapping[str, float] | None = None,
        bounds: tuple[float, float] | None = None,
        when: Mapping[str, Any] | None = None,
        was: float | None = None,
        **parameters: float,
    ) -> None:
        settle_history(self, when, was)
        if isinstance(distribution, str):
            distribution = by_name(distribution, **parameters)
        elif parameters:
            raise InputError(f"Random takes {next(iter(parameters))}= only with a name as text.")
        table = distribution if isinstance(distribution, Quantiles) else Quantiles.of(distribution)
        low, high = bounds = _physical(table, bounds)
        low, high = max(low, table.values[0]), min(high, table.values[-1])
        middle, width = table.value(0), table.value(0.6745) - table.value(-0.6745)
        if not (log := low > 0 and high - low > _LONG_TAIL * width):
            low, high = max(low, middle - _LONGEST * width), min(high, middle + _LONGEST * width)
        own = {"distribution": table, "bounds": bounds if any(map(math.isfinite, bounds)) else None}
        vars(self).update(own, low=low, high=high, log=log)
        vars(self).update(correlation=read_correlation(correlation))

    @property
    def nominal(self) -> Real:
        """Its median."""
        return Real(median := self.distribution.value(0), median)

    def words(self, with_unit: Callable[[str], str]) -> str:
        """The distribution."""
        return f"random, {self.distribution}"

    @property
    def cut_off(self) -> float:
        """The probability beyond the range in a heavy tail, which the model cannot speak for."""
        physical = self.distribution.beyond(*self.bounds) if self.bounds else 0
        return max(self.distribution.beyond(self.low, self.high) - physical, 0)

    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        """Its quantiles at these normal scores."""
        return self.distribution.at(score).clamp(self.low, self.high)

    def __repr__(self) -> str:
        more = f", correlation={dict(self.correlation)}" if self.correlation else ""
        return f"Random({self.distribution}{more}{f', bounds={self.bounds}' * bool(self.bounds)})"


Random = RandomInput  # a strategy has that name in stored studies


@dataclass(frozen=True, init=False, repr=False)
class Toleranced(Scattered):
    """Normal scatter around the value that is chosen for a `declared` input with a `std`.

    If all its nominal values are positive, so are the actual ones.
    """

    declared: Real | Levels = None  # type: ignore[assignment]

    def __init__(self, declared: Real | Levels) -> None:
        absolute, share = read_std(declared.std)
        ends = declared.low, declared.high
        reach = [REACH * (absolute + share * abs(end)) for end in ends]
        low, high = (
            min(ends[0] - reach[0], ends[1] - reach[1]),
            max(map(sum, zip(ends, reach, strict=True))),
        )
        if low == high:
            raise InputError(
                f"A std of {declared.std} of the value 0 is none; give it as a number."
            )
        low = max(low, ends[0] / 100) if ends[0] > 0 else low
        own = {"declared": declared, "correlation": declared.correlation}
        vars(self).update(own, low=low, high=high, log=declared.log)
        settle_history(self, declared.when, declared.was)

    @property
    def nominal(self) -> Real | Levels:
        return replace(self.declared, std=None, correlation=None)

    def words(self, with_unit: Callable[[str], str]) -> str:
        std = self.declared.std or 0
        shown = std if isinstance(std, str) else with_unit(figure(std))
        return f"{described(replace(self.nominal, when=None), with_unit)}, with a std of {shown}"

    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        absolute, share = read_std(self.declared.std)
        return (nominal + (absolute + share * nominal.abs()) * score).clamp(self.low, self.high)

    def check(self, name: str) -> None:
        """Warn if a positive value may scatter below 0; on a log scale, refuse that."""
        (absolute, share), least = read_std(self.declared.std), self.declared.low
        chance = (
            math.erfc(least / (absolute + share * least) / math.sqrt(2)) / 2 if least > 0 else 0
        )
        words = (
            f"At {name} = {figure(least)}, its scatter passes 0 with a probability of {chance:.2g}"
        )
        if chance > _RARE and self.log:
            raise InputError(f"{words}; raise its low bound, or give a smaller std such as '3%'.")
        if chance > _RARE:
            warn(f"{words}. Such values count as {figure(self.low)}; is that bound meant?")

    def __repr__(self) -> str:
        return repr(self.declared)


def as_actual(name: str, entry: Input) -> Input:
    """The input of the values that the simulator gets, which for one with a `std` is wider."""
    if not isinstance(entry, Real | Levels) or entry.std is None:
        return entry
    (actual := Toleranced(entry)).check(name)
    return actual


def _physical(table: Quantiles, bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"bounds must be (low, high), of which one may be infinite, not {bounds}.")
    low, high = (options.real(end, "Each of bounds", infinite=True) for end in bounds)
    if (chance := table.beyond(low, high)) > _RARE:
        raise InputError(
            f"{table} leaves the bounds {figure(low)} to {figure(high)} with a probability of "
            f"{min(chance, 1):.2g}; take one that keeps to them, such as truncnorm or lognorm."
        )
    return low, high
