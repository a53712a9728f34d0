"""Pictures of a run's samples."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gpsample.plots.style import (
    FAILED,
    FOUND,
    MODEL,
    OTHER,
    REGION,
    Array,
    Axis,
    Points,
    finish,
    literal,
)

_MOST_LABELS = 12


def history(axes: Axes, points: Points) -> Axes:
    """Each output against its place in the run."""
    order = np.arange(1, len(points.y) + 1)
    _scatter(axes, points, order, np.nan_to_num(points.y, nan=np.nanmax(points.y)))
    _shade_limits(axes, points)
    return finish(axes, "Results in order", "evaluation", points.output)


def curve(axes: Axes, points: Points, axis: Axis, grid: Array, mean: Array, std: Array) -> Axes:
    """The surrogate of one input on `grid` [m], with its 95% interval."""
    axes.plot(grid, mean, color=MODEL, label="prediction, 95% interval")
    axes.fill_between(grid, mean - 1.96 * std, mean + 1.96 * std, color=MODEL, alpha=0.15, lw=0)
    _scatter(axes, points, points.x[:, 0], np.nan_to_num(points.y, nan=np.nanmax(points.y)))
    _shade_limits(axes, points)
    axes.set_xscale("log" if axis.log else "linear")
    return finish(axes, "Surrogate and samples", axis.name, points.output)


def contours(axes: Axes, points: Points, inputs: Sequence[Axis], grid: Array, mean: Array) -> Axes:
    """The surrogate `mean` [m, m] of two inputs on `grid` [m, m, 2], with its region shaded."""
    first, second = grid[..., 0], grid[..., 1]
    if points.limits is not None:
        low, high = max(points.limits[0], mean.min()), min(points.limits[1], mean.max())
        if low < high:
            axes.contourf(first, second, mean, [low, high], colors=[REGION])
            axes.fill([], [], color=REGION, label="predicted region")
    if np.ptp(mean) > 1e-12 * np.abs(mean).max():
        lines = axes.contour(first, second, mean, 10, colors=MODEL, linewidths=0.5, alpha=0.6)
        axes.clabel(lines, fontsize=7)
    _scatter(axes, points, points.x[:, 0], points.x[:, 1])
    axes.set_xscale("log" if inputs[0].log else "linear")
    axes.set_yscale("log" if inputs[1].log else "linear")
    return finish(axes, f"Predicted {points.output} and samples", inputs[0].name, inputs[1].name)


def parallel_coordinates(axes: Axes, points: Points, inputs: Sequence[Axis]) -> Axes:
    """A line per sample through its inputs. Separate parts of a region show as separate bundles."""
    shares = np.stack([axis.share(points.x[:, i]) for i, axis in enumerate(inputs)], -1)
    places = np.arange(len(inputs))
    lines = np.stack(np.broadcast_arrays(places, shares), -1)
    groups = [(~points.found, OTHER, 0.15, 1), (points.found, FOUND, 0.45, 0)]
    for chosen, colour, alpha, label in groups:
        if chosen.any():
            axes.add_collection(
                LineCollection([*lines[chosen]], colors=colour, alpha=alpha, lw=0.7)
            )
            axes.plot([], [], color=colour, label=points.labels[label])
    named = places[:: -(-len(inputs) // _MOST_LABELS)]
    axes.set_xticks(named, [literal(inputs[i].name) for i in named])
    axes.set(xlim=(0, len(inputs) - 1), ylim=(-0.02, 1.02))
    axes.grid(axis="x")
    return finish(axes, "Where the samples lie", "input", "share of the input's range")


def _scatter(axes: Axes, points: Points, across: Array, up: Array) -> None:
    failed = np.isnan(points.y)
    groups = [
        (points.found, FOUND, "o", points.labels[0]),
        (~points.found & ~failed, OTHER, ".", points.labels[1]),
        (failed, FAILED, "x", "failed"),
    ]
    for chosen, colour, marker, label in groups:
        if chosen.any():
            place = across[chosen], up[chosen]
            axes.scatter(*place, s=18, c=colour, marker=marker, label=label, zorder=3)


def _shade_limits(axes: Axes, points: Points) -> None:
    if points.limits is not None:
        bottom, top = axes.get_ylim()
        low, high = max(points.limits[0], bottom), min(points.limits[1], top)
        if low < high:
            axes.axhspan(low, high, color=REGION, lw=0, zorder=0, label="wanted output")
            axes.set_ylim(bottom, top)
