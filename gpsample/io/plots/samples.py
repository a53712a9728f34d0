"""Plots of a study's samples, alone or with its model. Each returns the axes it drew on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import FuncNorm, LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from gpsample.core.prefixes import with_unit
from gpsample.io.plots import scales, style
from gpsample.io.plots.style import (
    DESIGN,
    FAILED,
    HIGHLIGHT,
    MODEL,
    OTHER,
    REGION,
    Array,
    Axis,
    Points,
    finish,
)

_MOST_LABELS = 12  # of inputs, under parallel coordinates
_MOST_LINES = 1000  # of each kind, in parallel coordinates
_FAINTEST = 0.08  # the opacity of a sample far from a cut
_CRASH_COLOUR = "#DDDDDD"
_CRASH_LABEL = "expected to crash"
_BLUES = LinearSegmentedColormap.from_list("blues", ["white", "#3C8FC4"])


def history(
    axes: Axes, points: Points, best: Array | None = None, spent: Array | None = None
) -> Axes:
    """Draw each result against its number or the cost `spent` [n], with any `best` [n] so far."""
    across = np.arange(1, len(points.y) + 1) if spent is None else spent
    if best is not None:
        axes.step(across, best, where="post", color=MODEL, lw=1, label="best so far")
    scales.stretch(axes, "y", points.stretch)
    _scatter(axes, points, across, _with_failures_on_top(points.y))
    design = points.design
    if design is not None and design.row is not None:
        style.star(axes, across[design.row], design.y)
    elif design is not None and np.isfinite(design.y):
        axes.axhline(design.y, color=DESIGN, ls="--", lw=1.2, label="recommended")
    _shade_limits(axes, points)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    x_label = "evaluation" if spent is None else "cost"
    return finish(axes, "Results in order", x_label, points.output)


def curve(
    axes: Axes,
    points: Points,
    axis: Axis,
    mean: Array,
    ends: Array,
    title: str,
    crashing: Array | None = None,
) -> Axes:
    """Draw the prediction `mean` [m] along one input, with the `ends` [2, m] of its 95% interval.

    The band stops at 0 if no result and no prediction goes below that. Where runs are `crashing`
    [m], a patch covers the prediction.
    """
    grid = axis.spaced(len(mean))
    is_positive = min(np.nanmin(points.y), np.nanmin(mean)) > 0
    scales.stretch(axes, "y", points.stretch)
    if crashing is not None and crashing.any():
        mean = np.where(crashing, np.nan, mean)
        ends = np.where(crashing, np.nan, ends)
        _shade_whole_height(axes, grid, crashing)
    axes.plot(grid, mean, color=MODEL, label="prediction, with 95%", zorder=4)
    _scatter(axes, points, points.x[:, 0], _with_failures_on_top(points.y))

    if points.stretch is not None:
        # On such a scale an interval may reach very far, so the view is fixed before it is drawn.
        axes.set_ylim(axes.get_ylim())
    low, high = ends.clip(0) if is_positive else ends
    axes.fill_between(grid, low, high, color=MODEL, alpha=0.15, lw=0)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0) if is_positive else None)

    if points.design is not None:
        style.star(axes, points.design.x[0], points.design.y)
    _shade_limits(axes, points)
    style.scale(axes, "x", axis)
    return finish(axes, title, axis.name, points.output)


def profile(axes: Axes, points: Points, axis: Axis, values: Array, title: str, label: str) -> Axes:
    """Draw some `values` [m] along one input, with the samples at the foot of the plot."""
    axes.plot(axis.spaced(len(values)), values, color=MODEL)
    _scatter(axes, points, points.x[:, 0], np.zeros_like(points.y))
    if points.design is not None:
        style.star(axes, points.design.x[0], 0)
    style.scale(axes, "x", axis)
    return finish(axes, title, axis.name, label)


def contours(
    axes: Axes,
    points: Points,
    inputs: Sequence[Axis],
    mean: Array,
    title: str,
    wanted: Array | None = None,
    kind: str = "",
    crashing: Array | None = None,
) -> Axes:
    """Draw the prediction `mean` [m, m] over two inputs, with the samples.

    Args:
        wanted: [m, m], positive in an area to shade.
        kind: What the legend calls that area; by default, what it calls the highlighted samples.
        crashing: [m, m], true where runs crash. A patch covers the prediction there.
    """
    grid = [axis.spaced(len(mean)) for axis in inputs]
    has_steps = any(axis.whole for axis in inputs)  # on which contour lines would pile up
    if wanted is not None and wanted.max() > 0:
        label = f"predicted {kind or points.labels[0]}"
        _shade_area(axes, grid, wanted, label=label, hatched=has_steps)
    style.scale(axes, "x", inputs[0])
    style.scale(axes, "y", inputs[1])
    if has_steps:
        _colour_cells(axes, points, grid, mean)
    elif np.ptp(mean) > 1e-12 * np.abs(mean).max():  # a constant has no contours
        _contour_lines(axes, points, grid, mean)
    if crashing is not None and crashing.any():
        _cover_crashes(axes, grid, crashing)
    _on_map(axes, points)
    return finish(axes, title, inputs[0].name, inputs[1].name)


def shades(
    axes: Axes, points: Points, inputs: Sequence[Axis], values: Array, title: str, label: str
) -> Axes:
    """Draw some `values` [m, m] over two inputs, darker where larger, with the samples."""
    grid = [axis.spaced(len(values)) for axis in inputs]
    filled = axes.contourf(grid[0], grid[1], values.T, levels=10, cmap=_BLUES)
    _colour_bar(axes, filled, label)
    _on_map(axes, points)
    style.scale(axes, "x", inputs[0])
    style.scale(axes, "y", inputs[1])
    return finish(axes, title, inputs[0].name, inputs[1].name)


def parallel_coordinates(axes: Axes, points: Points, inputs: Sequence[Axis]) -> Axes:
    """Draw a line per sample through its inputs. Each part of a region shows as a bundle."""
    shares = np.stack([axis.share(points.x[:, i]) for i, axis in enumerate(inputs)], -1)
    places = np.arange(len(inputs))
    vertices = np.stack(np.broadcast_arrays(places, shares), -1)  # [n, d, 2]

    def draw_lines(chosen: Array, colour: str, alpha: float, label: str) -> None:
        if chosen.any():
            lines = list(vertices[style.thinned(chosen, _MOST_LINES)])
            axes.add_collection(LineCollection(lines, colors=colour, alpha=alpha, lw=0.7))
            axes.plot([], [], color=colour, label=label)  # opaque, for the legend

    draw_lines(~points.found, OTHER, alpha=0.15, label=points.labels[1])
    draw_lines(points.found, HIGHLIGHT, alpha=0.45, label=points.labels[0])
    if points.design is not None:
        axes.plot(
            places,
            [axis.share(value) for axis, value in zip(inputs, points.design.x, strict=True)],
            "*-",
            color=DESIGN,
            mec="black",
            mew=0.5,
            ms=10,
            lw=2,
            label="recommended",
            clip_on=False,
        )
    _name_inputs(axes, inputs)
    axes.set(xlim=(0, len(inputs) - 1), ylim=(-0.02, 1.02))
    axes.grid(axis="x")
    return finish(axes, "Where the samples lie", "", "share of the input's range")


def _name_inputs(axes: Axes, inputs: Sequence[Axis]) -> None:
    """Write the inputs' names under parallel coordinates; of many, evenly spaced ones."""
    places = range(0, len(inputs), math.ceil(len(inputs) / _MOST_LABELS))
    longest = max(14, 60 // len(places))  # characters
    labels = [style.literal(inputs[place].name, longest) for place in places]
    if len(labels) * style.longest_of(labels) > 64:
        axes.set_xticks(places, labels, rotation=20, fontsize=8)
    else:
        axes.set_xticks(places, labels, rotation=0, fontsize=10)


def _shade_area(axes: Axes, grid: list[Array], wanted: Array, label: str, hatched: bool) -> None:
    """Shade where `wanted` [m, m] is positive; or hatch it, to let colours beneath show."""
    colour = "none" if hatched else REGION
    hatch = "//" if hatched else None
    area = axes.contourf(
        grid[0], grid[1], wanted.T, levels=[0, wanted.max()], colors=[colour], hatches=[hatch]
    )
    area.set(edgecolor=HIGHLIGHT if hatched else "none", linewidth=0)
    axes.fill([], [], fc=colour, ec=HIGHLIGHT, lw=0, hatch=hatch, label=label)  # for the legend


def _colour_cells(axes: Axes, points: Points, grid: list[Array], mean: Array) -> None:
    stretch = points.stretch
    norm = None if stretch is None else FuncNorm((stretch.forward, stretch.inverse))
    cells = axes.pcolormesh(grid[0], grid[1], mean.T, cmap=_BLUES, norm=norm, zorder=0)
    _colour_bar(axes, cells, points.output, stretch)


def _contour_lines(axes: Axes, points: Points, grid: list[Array], mean: Array) -> None:
    levels = 7 if points.stretch is None else points.stretch.ticks(mean.min(), mean.max())
    lines = axes.contour(grid[0], grid[1], mean.T, levels, colors=MODEL, linewidths=0.5)
    unit = scales.prefixed_unit(points.output, np.abs(mean).max())
    axes.clabel(lines, fontsize=7, zorder=2, fmt=lambda y: with_unit(f"{y:.12g}", unit))


def _cover_crashes(axes: Axes, grid: list[Array], crashing: Array) -> None:
    axes.contourf(
        grid[0],
        grid[1],
        crashing.T.astype(float),
        levels=[0.5, 1],
        colors=[_CRASH_COLOUR],
        zorder=2.5,  # above the contours, and below the samples
    )
    axes.fill([], [], fc=_CRASH_COLOUR, lw=0, label=_CRASH_LABEL)  # for the legend


def _shade_whole_height(axes: Axes, grid: Array, crashing: Array) -> None:
    """Shade the stretches of the `grid` [m] where runs are `crashing` [m], from bottom to top."""
    axes.fill_between(
        grid,
        0,
        1,
        where=crashing.tolist(),
        transform=axes.get_xaxis_transform(),
        fc=_CRASH_COLOUR,
        lw=0,
        label=_CRASH_LABEL,
    )


def _colour_bar(axes: Axes, filled: Any, label: str, stretch: scales.Stretch | None = None) -> None:
    bar = axes.figure.colorbar(filled, ax=axes, label=style.literal(label))
    if stretch is not None:
        low, high = filled.get_clim()
        ticks = stretch.ticks(low, high)
        bar.set_ticks(ticks, labels=[f"{tick:.12g}" for tick in ticks])
    scales.with_prefixes(bar.ax.yaxis, label)


def _on_map(axes: Axes, points: Points) -> None:
    """Mark the samples and the recommended design by their first two inputs."""
    _scatter(axes, points, points.x[:, 0], points.x[:, 1])
    if points.design is not None:
        style.star(axes, points.design.x[0], points.design.x[1])


def _with_failures_on_top(y: Array) -> Array:
    """The heights [n] at which to draw the results `y`: a failed run goes with the largest."""
    return np.nan_to_num(y, nan=np.nanmax(y))


def _scatter(axes: Axes, points: Points, x: Array, y: Array) -> None:
    """Mark the samples at `x` and `y` [n], as highlighted, as failed, or as neither."""

    def mark(chosen: Array, colour: str, marker: str, label: str) -> None:
        if not chosen.any():
            return
        rows = style.thinned(chosen)
        size = float(np.clip(2400 / len(points.y), 4, 20))  # the more there are, the smaller
        alpha: Any = None
        if points.nearness is not None:
            alpha = _FAINTEST + (1 - _FAINTEST) * points.nearness[rows]
        axes.scatter(
            x[rows], y[rows], size, colour, marker=marker, alpha=alpha, zorder=3, clip_on=False
        )
        axes.scatter([], [], max(size, 12), colour, marker=marker, label=label)  # for the legend

    failed = np.isnan(points.y)
    mark(points.found, HIGHLIGHT, marker="o", label=points.labels[0])
    mark(~points.found & ~failed, OTHER, marker=".", label=points.labels[1])
    mark(failed, FAILED, marker="x", label="failed: no value")


def _shade_limits(axes: Axes, points: Points) -> None:
    """Shade the wanted range of the output, as far as it is in view."""
    if points.limits is None:
        return
    bottom, top = axes.get_ylim()
    low = max(points.limits[0], bottom)
    high = min(points.limits[1], top)
    if low < high:
        axes.axhspan(low, high, color=REGION, lw=0, zorder=0, label="wanted output")
        axes.set_ylim(bottom, top)
