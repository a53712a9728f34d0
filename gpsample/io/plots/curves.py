"""Convergence curves of many seeds."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsample.core.arrays import mean_and_error
from gpsample.io.plots.style import OTHER, Array, finish, line_styles, literal


def convergence(
    axes: Axes,
    curves: Mapping[str, tuple[Array, Array]],
    title: str,
    metric: str,
    target: float = math.nan,
    along: str = "evaluations",
    statistic: str = "median",
) -> Axes:
    """The median or the mean of each of `curves`: evaluations [n], and values [n, seeds]."""
    drawn = [np.ones(0)]
    for (label, (evaluations, values)), style in zip(curves.items(), line_styles(), strict=False):
        if statistic == "mean":
            middle, error = mean_and_error(values)
            low, high = middle - error, middle + error
        else:  # quartiles that are seeds' own values stay right where some seeds are at infinity
            low, high = np.nanquantile(values, [0.25, 0.75], 1, method="nearest")
            middle = np.nanmedian(values, 1)
        axes.plot(evaluations, middle, label=literal(label).lstrip("_"), **style)
        axes.fill_between(evaluations, low, high, color=style["color"], alpha=0.15, lw=0)
        drawn.append(middle[np.isfinite(middle)])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not math.isnan(target):
        axes.axhline(target, color=OTHER, lw=0.8, ls=":", label="target")
    middles = np.concatenate(drawn)
    positive = middles[middles > 0]
    errors = metric not in (
        "best",
        "y",
        "share",
        "recall",
        "f1",
        "hypervolume",
        "cumulative_regret",
    )
    if errors and (middles >= 0).all() and len(positive) and positive.max() > 20 * positive.min():
        axes.set_yscale("log")
    band = "mean ± standard error" if statistic == "mean" else "median and quartiles"
    return finish(axes, title, along, f"{metric}: {band}")
