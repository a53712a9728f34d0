"""Pictures of a run's samples."""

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
    FOUND,
    MODEL,
    OTHER,
    REGION,
    Array,
    Axis,
    Points,
    finish,
)

_MOST_LABELS = 12
_FAINTEST = 0.08  # the opacity of a sample far from a cut
_CRASHES: dict[str, Any] = {"fc": "#DDDDDD", "lw": 0, "label": "expected to crash"}
_BLUES = LinearSegmentedColormap.from_list("blues", ["white", "#3C8FC4"])


def history(
    axes: Axes, points: Points, best: Array | None = None, spent: Array | None = None
) -> Axes:
    """Each output against its place in the run or the cost `spent` [n], with any `best` so far."""
    order = np.arange(1, len(points.y) + 1) if spent is None else spent
    if best is not None:
        axes.step(order, best, where="post", color=MODEL, lw=1, label="best so far")
    scales.stretch(axes, "y", points.stretch)
    _scatter(axes, points, order, np.nan_to_num(points.y, nan=np.nanmax(points.y)))
    if (design := points.design) is not None and design.row is not None:
        style.star(axes, order[design.row], design.y)
    elif design is not None and np.isfinite(design.y):
        axes.axhline(design.y, color=DESIGN, ls="--", lw=1.2, label="recommended")
    _shade_limits(axes, points)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    across = "evaluation" if spent is None else "cost"
    return finish(axes, "Results in order", across, points.output)


def curve(
    axes: Axes,
    points: Points,
    axis: Axis,
    mean: Array,
    ends: Array,
    title: str,
    crashing: Array | None = None,
) -> Axes:
    """The surrogate [m] along one input, with the `ends` [2, m] of its 95% interval.

    The band stops at 0 if no result and no prediction goes below that. Where runs are `crashing`
    [m], a patch covers the prediction.
    """
    grid, positive = axis.spaced(len(mean)), min(np.nanmin(points.y), np.nanmin(mean)) > 0
    scales.stretch(axes, "y", points.stretch)
    if crashing is not None and crashing.any():
        mean = np.where(crashing, np.nan, mean)
        ends = np.where(crashing, np.nan, ends)
        height = axes.get_xaxis_transform()
        axes.fill_between(grid, 0, 1, crashing, transform=height, **_CRASHES)
    axes.plot(grid, mean, color=MODEL, label="prediction, with 95%", zorder=4)
    _scatter(axes, points, points.x[:, 0], np.nan_to_num(points.y, nan=np.nanmax(points.y)))
    if points.stretch is not None:  # on which an interval may reach very far
        axes.set_ylim(axes.get_ylim())
    axes.fill_between(grid, *(ends.clip(0) if positive else ends), color=MODEL, alpha=0.15, lw=0)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0) if positive else None)
    if (design := points.design) is not None:
        style.star(axes, design.x[0], design.y)
    _shade_limits(axes, points)
    style.scale(axes, "x", axis)
    return finish(axes, title, axis.name, points.output)


def profile(axes: Axes, points: Points, axis: Axis, values: Array, title: str, label: str) -> Axes:
    """Some `values` [m] along one input, with the samples at its foot."""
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
    """The surrogate `mean` [m, m] over two inputs, shaded where `wanted` [m, m] is positive.

    Where runs are `crashing` [m, m], a patch covers the prediction.
    """
    grid = [axis.spaced(len(mean)) for axis in inputs]
    stepped = any(axis.whole for axis in inputs)  # contour lines would pile up on the steps
    if wanted is not None and wanted.max() > 0:
        colour, hatch = ("none", "//") if stepped else (REGION, None)
        area = axes.contourf(*grid, wanted.T, [0, wanted.max()], colors=[colour], hatches=[hatch])
        area.set(edgecolor=FOUND if stepped else "none", linewidth=0)
        label = f"predicted {kind or points.labels[0]}"
        axes.fill([], [], fc=colour, ec=FOUND, lw=0, hatch=hatch, label=label)
    style.scale(axes, "x", inputs[0])
    style.scale(axes, "y", inputs[1])
    if stepped:
        norm = points.stretch and FuncNorm((points.stretch.forward, points.stretch.inverse))
        filled = axes.pcolormesh(*grid, mean.T, cmap=_BLUES, norm=norm, zorder=0)
        _colour_bar(axes, filled, points.output, points.stretch)
    elif np.ptp(mean) > 1e-12 * np.abs(mean).max():
        levels = points.stretch.ticks(mean.min(), mean.max()) if points.stretch else 7
        lines = axes.contour(*grid, mean.T, levels, colors=MODEL, linewidths=0.5)
        unit = scales.prefixed_unit(points.output, np.abs(mean).max())
        axes.clabel(lines, fontsize=7, zorder=2, fmt=lambda y: with_unit(f"{y:.12g}", unit))
    if crashing is not None and crashing.any():
        above_contours = 2.5
        axes.contourf(
            *grid, 1.0 * crashing.T, [0.5, 1], colors=[_CRASHES["fc"]], zorder=above_contours
        )
        axes.fill([], [], **_CRASHES)
    _on_map(axes, points)
    return finish(axes, title, inputs[0].name, inputs[1].name)


def shades(
    axes: Axes, points: Points, inputs: Sequence[Axis], values: Array, title: str, label: str
) -> Axes:
    """Some `values` [m, m] over two inputs, darker where they are larger, with the samples."""
    grid = [axis.spaced(len(values)) for axis in inputs]
    filled = axes.contourf(*grid, values.T, 10, cmap=_BLUES)
    _colour_bar(axes, filled, label)
    _on_map(axes, points)
    style.scale(axes, "x", inputs[0])
    style.scale(axes, "y", inputs[1])
    return finish(axes, title, inputs[0].name, inputs[1].name)


def parallel_coordinates(axes: Axes, points: Points, inputs: Sequence[Axis]) -> Axes:
    """A line per sample through its inputs. Separate parts of a region show as separate bundles."""
    shares = np.stack([axis.share(points.x[:, i]) for i, axis in enumerate(inputs)], -1)
    places = np.arange(len(inputs))
    lines = np.stack(np.broadcast_arrays(places, shares), -1)
    groups = [(~points.found, OTHER, 0.15, 1), (points.found, FOUND, 0.45, 0)]
    for chosen, colour, alpha, label in groups:
        if chosen.any():
            drawn = [*lines[style.thinned(chosen, 1000)]]
            axes.add_collection(LineCollection(drawn, colors=colour, alpha=alpha, lw=0.7))
            axes.plot([], [], color=colour, label=points.labels[label])
    if points.design is not None:
        own = [axis.share(value) for axis, value in zip(inputs, points.design.x, strict=True)]
        axes.plot(
            places,
            own,
            "*-",
            color=DESIGN,
            mec="black",
            mew=0.5,
            ms=10,
            lw=2,
            label="recommended",
            clip_on=False,
        )
    named = places[:: -(-len(inputs) // _MOST_LABELS)]
    room = max(14, 60 // len(named))
    labels = [style.literal(inputs[i].name, room) for i in named]
    crowded = len(labels) * max(map(len, labels)) > 64
    axes.set_xticks(named, labels, rotation=20 if crowded else 0, fontsize=8 if crowded else 10)
    axes.set(xlim=(0, len(inputs) - 1), ylim=(-0.02, 1.02))
    axes.grid(axis="x")
    return finish(axes, "Where the samples lie", "", "share of the input's range")


def _colour_bar(axes: Axes, filled: Any, label: str, stretch: scales.Stretch | None = None) -> None:
    bar = axes.figure.colorbar(filled, ax=axes, label=style.literal(label))
    if stretch is not None:
        bar.set_ticks(
            ticks := stretch.ticks(*filled.get_clim()), labels=[f"{y:.12g}" for y in ticks]
        )
    scales.with_prefixes(bar.ax.yaxis, label)


def _on_map(axes: Axes, points: Points) -> None:
    _scatter(axes, points, points.x[:, 0], points.x[:, 1])
    if points.design is not None:
        style.star(axes, *points.design.x[:2])


def _scatter(axes: Axes, points: Points, across: Array, up: Array) -> None:
    failed = np.isnan(points.y)
    groups = [
        (points.found, FOUND, "o", points.labels[0]),
        (~points.found & ~failed, OTHER, ".", points.labels[1]),
        (failed, FAILED, "x", "failed: no value"),
    ]
    for chosen, colour, marker, label in groups:
        if chosen.any():
            place = across[rows := style.thinned(chosen)], up[rows]
            size = float(np.clip(2400 / len(points.y), 4, 20))
            alpha: Any = (
                None
                if points.nearness is None
                else _FAINTEST + (1 - _FAINTEST) * points.nearness[rows]
            )
            axes.scatter(*place, size, colour, marker=marker, alpha=alpha, zorder=3, clip_on=False)
            axes.scatter([], [], max(size, 12), colour, marker=marker, label=label)


def _shade_limits(axes: Axes, points: Points) -> None:
    if points.limits is not None:
        bottom, top = axes.get_ylim()
        low, high = max(points.limits[0], bottom), min(points.limits[1], top)
        if low < high:
            axes.axhspan(low, high, color=REGION, lw=0, zorder=0, label="wanted output")
            axes.set_ylim(bottom, top)
