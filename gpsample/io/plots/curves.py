"""Convergence curves of many seeds."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsample.core.arrays import mean_and_error
from gpsample.io.plots.style import OTHER, Array, finish, legend_label, line_styles

_LEAST_LOG_RANGE = 20  # the ratio of the largest value to the least that calls for a log scale


def convergence(
    axes: Axes,
    curves: Mapping[str, tuple[Array, Array]],
    *,
    title: str,
    metric: str,
    allows_log: bool,
    target: float = math.nan,
    along: str = "evaluations",
    statistic: str = "median",
) -> Axes:
    """Draw the median or the mean over the seeds of each curve, and return the `axes`.

    Args:
        curves: By label, the evaluations [n] and the values [n, seeds] of the `metric`.
        allows_log: Whether a log scale suits the metric, as it does an error that falls to 0.
            It is used if the lines span a wide range.
    """
    lines = [np.empty(0)]
    for (name, (evaluations, values)), style in zip(curves.items(), line_styles(), strict=False):
        middle, low, high = _middle_and_band(values, statistic)
        axes.plot(evaluations, middle, label=legend_label(name), **style)
        axes.fill_between(evaluations, low, high, color=style["color"], alpha=0.15, lw=0)
        lines.append(middle[np.isfinite(middle)])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not math.isnan(target):
        axes.axhline(target, color=OTHER, lw=0.8, ls=":", label="target")
    if allows_log and _spans_magnitudes(np.concatenate(lines)):
        axes.set_yscale("log")
    band = "mean ± standard error" if statistic == "mean" else "median and quartiles"
    return finish(axes, title, along, f"{metric}: {band}")


def _middle_and_band(values: Array, statistic: str) -> tuple[Array, Array, Array]:
    """The `statistic` [n] of `values` [n, seeds], and the low and high ends [n] of its band."""
    if statistic == "mean":
        mean, error = mean_and_error(values)
        return mean, mean - error, mean + error
    # Quartiles that are seeds' own values stay right where some seeds are at infinity.
    low, high = np.nanquantile(values, [0.25, 0.75], 1, method="nearest")
    return np.nanmedian(values, 1), low, high


def _spans_magnitudes(values: Array) -> bool:
    """Whether no value is negative, and the positive ones differ by a large factor."""
    positive = values[values > 0]
    if (values < 0).any() or len(positive) == 0:
        return False
    return positive.max() > _LEAST_LOG_RANGE * positive.min()
