"""Convergence curves of many seeds."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsample.plots.style import OTHER, PALETTE, Array, finish, literal

_DASHES = ("-", "--", "-.", ":")


def convergence(
    axes: Axes,
    curves: Mapping[str, tuple[Array, Array]],
    title: str,
    metric: str,
    target: float = math.nan,
) -> Axes:
    """The median and the quartiles of each of `curves`: evaluations [n], and values [n, seeds]."""
    styles = itertools.cycle(itertools.product(_DASHES, PALETTE))
    drawn = [np.ones(0)]
    for (label, (evaluations, values)), (dash, colour) in zip(curves.items(), styles, strict=False):
        # Quartiles that are seeds' own values stay right where some seeds are at infinity.
        low, middle, high = np.nanquantile(values, [0.25, 0.5, 0.75], 1, method="nearest")
        axes.plot(evaluations, middle, dash, color=colour, label=literal(label).lstrip("_"))
        axes.fill_between(evaluations, low, high, color=colour, alpha=0.15, lw=0)
        drawn.append(middle[np.isfinite(middle)])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not math.isnan(target):
        axes.axhline(target, color=OTHER, lw=0.8, ls=":", label="target")
    middles = np.concatenate(drawn)
    positive = middles[middles > 0]
    errors = metric not in ("best", "y", "share", "recall", "f1", "hypervolume")
    if errors and len(positive) and positive.max() > 20 * positive.min():
        axes.set_yscale("log")
    return finish(axes, title, "evaluations", f"{metric}: median and quartiles")
