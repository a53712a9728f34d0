"""What a `Space` knows of inputs that scatter: each is the range of the values that may be run.

The rest is in scatter/, which builds on `Space`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, figure, warn
from gpsample.space.descriptions import described
from gpsample.space.extras import read_std, set_was, set_when
from gpsample.space.inputs import Input, Levels, Real

REACH = 7.0  # the largest normal score, beyond which lies a probability of 1e-12
USUAL = 3.0  # the normal score up to which a design or a picture spreads its points
RARE = 1e-4  # a probability beyond a physical bound that is refused, and not taken as on it
_MOST_SHRINKAGE = 100  # the factor by which a positive value may fall below the least nominal one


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
        """The input of the values that a design can have."""

    @abstractmethod
    def words(self, with_unit: Callable[[str], str]) -> str:
        """Return the nominal values and the scatter in words. `with_unit` rewrites a number."""

    @property
    def cut_off(self) -> float:
        """The probability beyond the range in a heavy tail, which the model cannot speak for."""
        return 0.0

    @abstractmethod
    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        """Return the values [...] for `nominal` values and normal scores [...], in the range."""

    def usual(self, shares: Tensor) -> Tensor:
        """Return the values [...] at these `shares` [...] of the way through the usual ones."""
        chosen = self.nominal
        low = chosen.low
        high = chosen.high
        nominal = low * (high / low) ** shares if chosen.log else low + (high - low) * shares
        # The scatter counts by its share of the whole, so a wide nominal range gets little added.
        weight: Tensor | float = 1
        if high > low:
            ones = torch.ones_like(shares)
            lowest = low * ones
            spread = self.actual(lowest, USUAL * ones) - self.actual(lowest, -USUAL * ones)
            weight = spread / (spread + high - low).clamp_min(1e-300)
        return self.actual(nominal, USUAL * weight * (2 * shares - 1))


@dataclass(frozen=True, init=False, repr=False)
class Toleranced(Scattered):
    """Normal scatter around the value that is chosen for a `declared` input with a `std`.

    If all its nominal values are positive, so are the actual ones.
    """

    declared: Real | Levels = None  # type: ignore[assignment]

    def __init__(self, declared: Real | Levels) -> None:
        absolute, share = read_std(declared.std)
        reach_at_low = REACH * (absolute + share * abs(declared.low))
        reach_at_high = REACH * (absolute + share * abs(declared.high))
        # With a large relative std, either bound may reach the furthest in either direction.
        low = min(declared.low - reach_at_low, declared.high - reach_at_high)
        high = max(declared.low + reach_at_low, declared.high + reach_at_high)
        if low == high:
            raise InputError(
                f"A std of {declared.std} of the value 0 is none; give it as a number."
            )
        if declared.low > 0:
            low = max(low, declared.low / _MOST_SHRINKAGE)
        vars(self).update(  # the class is frozen
            declared=declared,
            correlation=declared.correlation,
            low=low,
            high=high,
            log=declared.log,
        )
        set_when(self, declared.when)
        set_was(self, declared.was)

    @property
    def nominal(self) -> Real | Levels:
        return replace(self.declared, std=None, correlation=None)

    def words(self, with_unit: Callable[[str], str]) -> str:
        std = self.declared.std or 0
        shown = std if isinstance(std, str) else with_unit(figure(std))
        return f"{described(replace(self.nominal, when=None), with_unit)}, with a std of {shown}"

    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        absolute, share = read_std(self.declared.std)
        std = absolute + share * nominal.abs()
        return (nominal + std * score).clamp(self.low, self.high)

    def check(self, name: str) -> None:
        """Warn if a positive value may scatter below 0; on a log scale, refuse that."""
        least = self.declared.low
        if least <= 0:
            return
        absolute, share = read_std(self.declared.std)
        chance = normal_tail(least / (absolute + share * least))
        if chance <= RARE:
            return
        words = (
            f"At {name} = {figure(least)}, its scatter passes 0 with a probability of {chance:.2g}"
        )
        if self.log:
            raise InputError(f"{words}; raise its low bound, or give a smaller std such as '3%'.")
        warn(f"{words}. Such values count as {figure(self.low)}; is that bound meant?")

    def __repr__(self) -> str:
        return repr(self.declared)


def as_actual(name: str, entry: Input) -> Input:
    """Return the input of the values that the simulator gets. With a `std`, that is wider."""
    if not isinstance(entry, Real | Levels) or entry.std is None:
        return entry
    actual = Toleranced(entry)
    actual.check(name)
    return actual


def normal_tail(score: float) -> float:
    """Return the probability that a standard normal is above `score`."""
    return math.erfc(score / math.sqrt(2)) / 2
