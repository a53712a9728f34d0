"""Axes on the scale of a warp, and ticks with SI prefixes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, NullFormatter

from gpsample.core.names import parts_of
from gpsample.core.prefixes import PREFIXED, plainly, with_unit

_LARGEST_ANGLE = 200  # whose sinh is still far from overflowing
_TICKS = {"x": 4, "y": 6}  # on a stretched axis


class Stretch(NamedTuple):
    """The scale sinh(power·asinh((y − centre)/width)), on which a model's warp is straight."""

    centre: float
    width: float
    power: float

    def forward(self, y: Any) -> Any:
        """Return the places on the axis of the values `y`."""
        return np.sinh(self.power * np.arcsinh((y - self.centre) / self.width)) / self.power

    def inverse(self, z: Any) -> Any:
        """Return the values at the places `z` on the axis."""
        angle = np.arcsinh(self.power * z) / self.power
        return self.centre + self.width * np.sinh(np.clip(angle, -_LARGEST_ANGLE, _LARGEST_ANGLE))

    def ticks(self, low: float, high: float, count: int = 6) -> list[float]:
        """Return up to `count` round numbers from `low` to `high`, about evenly spaced on the axis.

        Each is the roundest in the middle half of one of `count` equal parts of the axis.
        """
        start, end = self.forward(np.array([low, high]))
        shares = (np.arange(count)[:, None] + [0.25, 0.75]) / count
        intervals = self.inverse(start + (end - start) * shares)
        return sorted({_roundest(lower, upper) for lower, upper in intervals})


class _RoundTicks(Locator):
    """Puts a stretched axis's ticks at round numbers, for whatever part of it is in view."""

    def __init__(self, stretch: Stretch, count: int) -> None:
        self.stretch = stretch
        self.count = count

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return self.stretch.ticks(low, high, self.count)


def _roundest(low: float, high: float) -> float:
    """Return a number from `low` to `high` that is a multiple of the largest round step."""
    if low <= 0 <= high:
        return 0.0
    largest_power = math.ceil(math.log10(max(-low, high)))
    for power in range(largest_power, largest_power - 15, -1):  # a float has no more digits
        for factor in 1, 0.5, 0.2:
            step = factor * 10.0**power
            multiple = math.ceil(low / step) * step
            if multiple <= high:
                return multiple
    return low


def stretch(axes: Axes, side: str, scale: Stretch | None) -> None:
    """Put the "x" or "y" `side` of `axes` on this `scale`, if there is one."""
    if scale is None:
        return
    set_scale = axes.set_xscale if side == "x" else axes.set_yscale
    set_scale("function", functions=(scale.forward, scale.inverse))
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_major_locator(_RoundTicks(scale, _TICKS[side]))
    axis.set_major_formatter(lambda value, _: plainly(f"{value:.12g}"))


def prefixed_unit(label: str, size: float) -> str:
    """Return the unit at the end of `label` if values of this `size` want a prefix, and else ""."""
    unit = parts_of(label)[1] or ""
    is_readable = 0.1 <= size < 1e4
    return unit if unit in PREFIXED and not is_readable else ""


def with_prefixes(axis: Any, label: str) -> None:
    """If `label` ends in an SI unit and the values are tiny or huge, write ticks such as 20 nF."""
    low, high = axis.get_view_interval()
    size = max(abs(low), abs(high))
    unit = prefixed_unit(label, size)
    if not unit:
        return

    def tick_label(value: float, _position: int) -> str:
        is_zero = abs(value) <= 1e-14 * size  # but for rounding
        return with_unit("0" if is_zero else f"{value:.12g}", unit)

    axis.set_major_formatter(tick_label)
    if not isinstance(axis.get_minor_formatter(), NullFormatter):
        # A log axis needs labels on its minor ticks only if it is too short for major ones.
        axis.set_minor_formatter(axis.get_major_formatter() if high < 3 * low else "")
