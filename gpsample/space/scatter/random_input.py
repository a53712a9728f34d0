"""An input that nobody chooses, and that follows a distribution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from gpsample.core import InputError, figure, options
from gpsample.space.extras import read_correlation, set_was, set_when
from gpsample.space.inputs import Real
from gpsample.space.scatter.distribution import Quantiles, by_name
from gpsample.space.scattered_inputs import RARE, Scattered

_QUARTILE = 0.6745  # the normal score of the upper one
_LONG_TAIL = 100  # interquartile ranges, beyond which a positive input goes on a log scale
_LONGEST_TAIL = 1e4  # interquartile ranges from the median, at which a linear scale is cut off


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
        set_when(self, when)
        set_was(self, was)
        quantiles = _as_quantiles(distribution, parameters)
        physical = _read_bounds(bounds, quantiles)
        low, high, log = _modelled_range(quantiles, physical)
        vars(self).update(  # the class is frozen
            distribution=quantiles,
            bounds=physical if any(math.isfinite(end) for end in physical) else None,
            low=low,
            high=high,
            log=log,
            correlation=read_correlation(correlation),
        )

    @property
    def nominal(self) -> Real:
        """An input that is fixed at the median."""
        median = self.distribution.value(0)
        return Real(median, median)

    def words(self, with_unit: Callable[[str], str]) -> str:
        """Return the distribution in words."""
        return f"random, {self.distribution}"

    @property
    def cut_off(self) -> float:
        """The probability beyond the range in a heavy tail, which the model cannot speak for."""
        impossible = self.distribution.beyond(*self.bounds) if self.bounds else 0
        return max(self.distribution.beyond(self.low, self.high) - impossible, 0)

    def actual(self, nominal: Tensor, score: Tensor) -> Tensor:
        """Return the quantiles [...] at the normal scores [...]. `nominal` plays no part."""
        return self.distribution.at(score).clamp(self.low, self.high)

    def __repr__(self) -> str:
        correlation = f", correlation={dict(self.correlation)}" if self.correlation else ""
        bounds = f", bounds={self.bounds}" if self.bounds else ""
        return f"Random({self.distribution}{correlation}{bounds})"


Random = RandomInput  # the class cannot be called that, as a strategy is in stored studies


def _as_quantiles(distribution: Any, parameters: Mapping[str, float]) -> Quantiles:
    if isinstance(distribution, str):
        return Quantiles.of(by_name(distribution, **parameters))
    if parameters:
        raise InputError(f"Random takes {next(iter(parameters))}= only with a name as text.")
    return distribution if isinstance(distribution, Quantiles) else Quantiles.of(distribution)


def _read_bounds(bounds: Any, quantiles: Quantiles) -> tuple[float, float]:
    """The physical `bounds`, which the distribution must all but keep to."""
    if bounds is None:
        return -math.inf, math.inf
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"bounds must be (low, high), of which one may be infinite, not {bounds}.")
    low, high = (options.real(end, "Each of bounds", infinite=True) for end in bounds)
    chance = quantiles.beyond(low, high)
    if chance > RARE:
        raise InputError(
            f"{quantiles} leaves the bounds {figure(low)} to {figure(high)} with a probability of "
            f"{min(chance, 1):.2g}; take one that keeps to them, such as truncnorm or lognorm."
        )
    return low, high


def _modelled_range(
    quantiles: Quantiles, physical: tuple[float, float]
) -> tuple[float, float, bool]:
    """The least and the greatest value that is ever run, and whether the scale is logarithmic."""
    low = max(physical[0], quantiles.values[0])
    high = min(physical[1], quantiles.values[-1])
    interquartile = quantiles.value(_QUARTILE) - quantiles.value(-_QUARTILE)
    if low > 0 and high - low > _LONG_TAIL * interquartile:
        return low, high, True
    median = quantiles.value(0)
    reach = _LONGEST_TAIL * interquartile
    return max(low, median - reach), min(high, median + reach), False
