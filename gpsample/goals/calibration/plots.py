"""Curves beside their data, residuals, and parameters in pairs."""

from collections.abc import Sequence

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
    literal,
    new_page,
    star,
)

_DOTS = {"ls": "", "marker": "o", "ms": 3}


def over_data(axes: Axes, lines: Sequence[tuple[Array, ...]], along: str, name: str) -> Axes:
    """For each experiment: its places, measured and fitted values [q], and their band [2, q]."""
    for index, (places, *others) in enumerate(lines):
        order = drawing_order(places)
        x, (measured, fitted, band), hide = (
            places[order],
            (y[..., order] for y in others),
            "_" * index,
        )
        axes.plot(x, measured, color=OTHER, label=f"{hide}measured", **_DOTS)  # type: ignore[arg-type]
        axes.fill_between(x, *band, color=MODEL, alpha=0.3, lw=0, label=f"{hide}95% of the fits")
        axes.plot(x, fitted, color=MODEL, label=f"{hide}best fit")
        scale_to_places(axes, x)
    return finish(axes, f"Fit of {name}", along, name)


def residuals(axes: Axes, points: Sequence[tuple[Array, Array]], along: str, name: str) -> Axes:
    """For each experiment, its places and standardised residuals [q]."""
    axes.axhspan(-1.96, 1.96, color=MODEL, alpha=0.12, lw=0, label="95% of the noise")
    axes.axhline(0, color=MODEL, lw=0.8)
    for places, values in points:
        order = drawing_order(places)
        axes.plot(places[order], values[order], color=OTHER, **_DOTS)  # type: ignore[arg-type]
        scale_to_places(axes, places[order])
    return finish(axes, f"Residuals of {name}", along, "(fit − measured) / noise")


def in_pairs(inputs: Sequence[Axis], draws: Array, best: Array) -> Figure:
    """A histogram of each column of `draws` [m, d], and below those a scatter of each pair."""
    count = len(inputs)
    page = new_page((side := max(4, 1.6 * count + 0.8), side))
    grid = page.subplots(count, count, squeeze=False, sharex="col")
    wide = [
        axis.log and own.max() > 5 * own.min() for axis, own in zip(inputs, draws.T, strict=True)
    ]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        x, y = draws[:, column], draws[:, row]
        if row == column:
            edges = (
                np.geomspace(x.min(), x.max(), 25)
                if wide[column]
                else np.linspace(x.min(), x.max() + 1e-300, 25)
            )
            axes.hist(x, edges, color=MODEL, alpha=0.6)
            axes.axvline(best[column], color=DESIGN)
            axes.set_yticks([])
        else:
            axes.plot(x, y, ".", color=MODEL, ms=2, alpha=0.25)
            star(axes, best[column], best[row])
            axes.set_yscale("log") if wide[row] else axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.set_ylabel(literal(inputs[row].name, 20) * (column == 0))
            axes.tick_params(labelleft=column == 0, which="both")
        axes.set_xscale("log") if wide[column] else axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_xlabel(literal(inputs[column].name, 20) * (row == count - 1))
        with_prefixes(axes.xaxis, inputs[column].name)
        with_prefixes(axes.yaxis, inputs[row].name)
        axes.tick_params(labelsize=8, which="both")
        axes.tick_params("x", rotation=45, which="both")
    return page
