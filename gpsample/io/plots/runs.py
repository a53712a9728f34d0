"""Outputs that are curves, along their own axis."""

import numpy as np
from matplotlib.axes import Axes

from gpsample.io.plots.style import HIGHLIGHT, MODEL, OTHER, Array, finish, thinned

_MOST_RUNS = 60
_MOST_PLACES = 2000  # or up to twice as many, as every k-th is drawn
_Z95 = 1.96


def runs(
    axes: Axes, *, places: Array, values: Array, mean: Array, std: Array, along: str, name: str
) -> Axes:
    """Draw the curves `values` [n, p], and the `mean` and `std` of the one predicted worst."""
    worst = np.nan_to_num(np.square(mean - values)).sum(-1).argmax()
    order = drawing_order(places)
    x = places[order]
    shown = thinned(np.isfinite(values).sum(-1) > 0, _MOST_RUNS)
    axes.plot(x, values[shown][:, order].T, color=OTHER, lw=0.5, alpha=0.4)
    middle = mean[worst, order]
    half_width = _Z95 * std[worst, order]
    axes.plot(x, values[worst, order], color=HIGHLIGHT, label="the run predicted worst")
    axes.plot(x, middle, color=MODEL, ls="--", label="as the others predict it")
    axes.fill_between(x, middle - half_width, middle + half_width, color=MODEL, alpha=0.2, lw=0)
    scale_to_places(axes, x)
    return finish(axes, f"Runs of {name}", along, name)


def drawing_order(places: Array) -> Array:
    """Return the rows to draw: by place, unless the axis turns back, and a few thousand at most."""
    repeats = len(np.unique(places)) <= len(places) // 2 and (np.diff(places) < 0).mean() < 0.25
    order = np.argsort(places, kind="stable") if repeats else np.arange(len(places))
    return order[:: max(1, len(order) // _MOST_PLACES)]


def scale_to_places(axes: Axes, x: Array) -> None:
    """Give a log scale to places that are spaced by ratios, as in a sweep of frequency."""
    if x.min() > 0 and np.median(x) < x.max() / 10:
        axes.set_xscale("log")
