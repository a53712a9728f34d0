"""Axes on the scale of a warp, and ticks with SI prefixes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, NullFormatter

from gpsample.core.names import parts_of
from gpsample.core.prefixes import PREFIXED, plainly, with_unit


class Stretch(NamedTuple):
    """The scale sinh(power·asinh((y − centre)/width)), on which a model's warp is straight."""

    centre: float
    width: float
    power: float

    def forward(self, y: Any) -> Any:
        return np.sinh(self.power * np.arcsinh((y - self.centre) / self.width)) / self.power

    def inverse(self, z: Any) -> Any:
        angle = np.clip(np.arcsinh(self.power * z) / self.power, -200, 200)
        return self.centre + self.width * np.sinh(angle)

    def ticks(self, low: float, high: float, count: int = 6) -> list[float]:
        """The roundest number near each of some evenly spaced places from `low` to `high`."""
        start, end = self.forward(np.array([low, high]))
        shares = (np.arange(count)[:, None] + [0.25, 0.75]) / count
        return sorted({_roundest(*pair) for pair in self.inverse(start + (end - start) * shares)})


class _RoundTicks(Locator):
    def __init__(self, stretch: Stretch, count: int) -> None:
        self.stretch, self.count = stretch, count

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return self.stretch.ticks(low, high, self.count)


def _roundest(low: float, high: float) -> float:
    if low <= 0 <= high:
        return 0.0
    top = math.ceil(math.log10(max(-low, high)))
    steps = (factor * 10.0**power for power in range(top, top - 15, -1) for factor in (1, 0.5, 0.2))
    found = (math.ceil(low / step) * step for step in steps)
    return next((value for value in found if value <= high), low)


def stretch(axes: Axes, side: str, scale: Stretch | None) -> None:
    """Put the "x" or "y" `side` of `axes` on this `scale`, if there is one."""
    if scale is not None:
        getattr(axes, f"set_{side}scale")("function", functions=(scale.forward, scale.inverse))
        getattr(axes, f"{side}axis").set_major_locator(_RoundTicks(scale, 4 if side == "x" else 6))
        getattr(axes, f"{side}axis").set_major_formatter(lambda y, _: plainly(f"{y:.12g}"))


def prefixed_unit(label: str, size: float) -> str:
    """The unit at the end of `label`, if values of this `size` want a prefix on it; else empty."""
    unit = parts_of(label)[1] or ""
    return unit * (unit in PREFIXED and not 0.1 <= size < 1e4)


def with_prefixes(axis: Any, label: str) -> None:
    """If `label` ends in an SI unit and the values are tiny or huge, write ticks such as 20 nF."""
    if unit := prefixed_unit(label, size := np.abs(axis.get_view_interval()).max()):
        axis.set_major_formatter(
            lambda x, _: with_unit(f"{x * (abs(x) > 1e-14 * size):.12g}", unit)
        )
        if not isinstance(axis.get_minor_formatter(), NullFormatter):
            low, high = axis.get_view_interval()
            axis.set_minor_formatter(axis.get_major_formatter() if high < 3 * low else "")
