"""Plots of arrays: fitted curves beside their data, residuals, and parameters in pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpsample.io.plots.runs import drawing_order, scale_to_places
from gpsample.io.plots.scales import with_prefixes
from gpsample.io.plots.style import (
    DESIGN,
    MODEL,
    OTHER,
    Array,
    Axis,
    finish,
    label_once,
    literal,
    new_page,
    star,
)

_Z95 = 1.96
_BIN_EDGES = 25
_LEAST_LOG_RANGE = 5  # the ratio of the largest draw to the least that calls for a log scale


class FittedExperiment(NamedTuple):
    """One experiment's measured values, with the best fit to them."""

    places: Array  # [q]
    measured: Array  # [q]
    fitted: Array  # [q]
    band: Array  # [2, q], which holds 95% of the fits


def over_data(axes: Axes, experiments: Sequence[FittedExperiment], along: str, name: str) -> Axes:
    """Draw each experiment's best fit and its band over the data, and return the `axes`."""
    for index, experiment in enumerate(experiments):
        order = drawing_order(experiment.places)
        x = experiment.places[order]
        low, high = experiment.band[:, order]
        _dots(axes, x, experiment.measured[order], label=label_once("measured", index))
        band_label = label_once("95% of the fits", index)
        axes.fill_between(x, low, high, color=MODEL, alpha=0.3, lw=0, label=band_label)
        axes.plot(x, experiment.fitted[order], color=MODEL, label=label_once("best fit", index))
        scale_to_places(axes, x)
    return finish(axes, f"Fit of {name}", along, name)


def residuals(axes: Axes, points: Sequence[tuple[Array, Array]], along: str, name: str) -> Axes:
    """Draw each experiment's places [q] and standardised residuals [q], and return the `axes`."""
    axes.axhspan(-_Z95, _Z95, color=MODEL, alpha=0.12, lw=0, label="95% of the noise")
    axes.axhline(0, color=MODEL, lw=0.8)
    for places, values in points:
        order = drawing_order(places)
        _dots(axes, places[order], values[order])
        scale_to_places(axes, places[order])
    return finish(axes, f"Residuals of {name}", along, "(fit − measured) / noise")


def in_pairs(inputs: Sequence[Axis], draws: Array, best: Array) -> Figure:
    """Return a figure with a histogram of each column of `draws` [m, d] on its diagonal.

    Below those is a scatter of each pair of columns. The `best` fit [d] is marked in all.
    """
    count = len(inputs)
    side = max(4, 1.6 * count + 0.8)  # inches
    page = new_page((side, side))
    grid = page.subplots(count, count, squeeze=False, sharex="col")
    is_log = [
        axis.log and values.max() > _LEAST_LOG_RANGE * values.min()
        for axis, values in zip(inputs, draws.T, strict=True)
    ]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if row == column:
            _histogram(axes, draws[:, column], best=float(best[column]), log=is_log[column])
        else:
            axes.plot(draws[:, column], draws[:, row], ".", color=MODEL, ms=2, alpha=0.25)
            star(axes, best[column], best[row])
            _set_scale(axes, "y", log=is_log[row])
            axes.set_ylabel(literal(inputs[row].name, 20) if column == 0 else "")
            axes.tick_params(labelleft=column == 0, which="both")
        _set_scale(axes, "x", log=is_log[column])
        axes.set_xlabel(literal(inputs[column].name, 20) if row == count - 1 else "")
        with_prefixes(axes.xaxis, inputs[column].name)
        with_prefixes(axes.yaxis, inputs[row].name)
        axes.tick_params(labelsize=8, which="both")
        axes.tick_params("x", rotation=45, which="both")
    return page


def _dots(axes: Axes, x: Array, y: Array, label: str | None = None) -> None:
    axes.plot(x, y, color=OTHER, ls="", marker="o", ms=3, label=label)


def _histogram(axes: Axes, draws: Array, best: float, log: bool) -> None:
    if log:
        edges = np.geomspace(draws.min(), draws.max(), _BIN_EDGES)
    else:
        edges = np.linspace(draws.min(), draws.max() + 1e-300, _BIN_EDGES)
    axes.hist(draws, edges.tolist(), color=MODEL, alpha=0.6)
    axes.axvline(best, color=DESIGN)
    axes.set_yticks([])


def _set_scale(axes: Axes, side: str, log: bool) -> None:
    """Give the "x" or "y" `side` a log scale, or else the few ticks that fit a small panel."""
    if log:
        set_scale = axes.set_xscale if side == "x" else axes.set_yscale
        set_scale("log")
    else:
        axis = axes.xaxis if side == "x" else axes.yaxis
        axis.set_major_locator(MaxNLocator(3))
