"""Plots of arrays, for a trade-off between objectives. Each returns the axes it drew on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gpsample.core import figure
from gpsample.io.plots.scales import with_prefixes
from gpsample.io.plots.style import (
    DESIGN,
    HIGHLIGHT,
    MODEL,
    OTHER,
    PALETTE,
    Array,
    Axis,
    finish,
    label_once,
    literal,
    longest_of,
    star,
)

_BEYOND = 0.6  # of the front's extent, as far as worse samples are shown


class Front(NamedTuple):
    """A study's n samples of g objectives, and which of them are on the front."""

    y: Array  # [n, g]
    labels: list[str]
    maximised: Array  # [g]
    reference: Array  # [g]; NaN where the user gave none
    feasible: Array  # [n]
    rows: Array  # of the samples on the front, in order of the first objective
    balanced: int  # the row of the most balanced sample
    design: Array  # [g], the objectives of the recommended design

    def only(self, columns: list[int]) -> "Front":
        """Return this front in some of its objectives."""
        return self._replace(
            y=self.y[:, columns],
            labels=[self.labels[column] for column in columns],
            maximised=self.maximised[columns],
            reference=self.reference[columns],
            design=self.design[columns],
        )


def scattered_front(axes: Axes, front: Front, predicted: tuple[Array, Array] | None) -> Axes:
    """Draw two objectives, with any means and stds [m, 2] `predicted` along the model's front."""
    in_view = front.y[front.rows]
    if predicted is not None:
        mean, std = predicted
        _draw_predictions(axes, mean, std)
        in_view = np.concatenate([in_view, mean])
    _draw_samples(axes, front)
    star(axes, front.design[0], front.design[1], label="balanced")
    axes.set(xlim=_view(front, 0, in_view[:, 0]), ylim=_view(front, 1, in_view[:, 1]))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    for index, column in enumerate(np.flatnonzero(np.isfinite(front.reference))):
        line = axes.axvline if column == 0 else axes.axhline
        label = label_once("reference", index)
        line(front.reference[column], color=OTHER, ls=":", lw=1, label=label)

    # The axes' labels do not end in the units, so `finish` would not find those.
    with_prefixes(axes.xaxis, front.labels[0])
    with_prefixes(axes.yaxis, front.labels[1])
    x_label, y_label = (
        f"{literal(label, 28)} ({'higher' if is_maximised else 'lower'} is better)"
        for label, is_maximised in zip(front.labels, front.maximised, strict=True)
    )
    return finish(axes, "The front", x_label, y_label)


def parallel_front(axes: Axes, front: Front) -> Axes:
    """Draw a line through the objectives of each sample on the front, with the best at the foot."""
    y = front.y[front.rows]
    best = np.where(front.maximised, y.max(0), y.min(0))
    worst = np.where(front.maximised, y.min(0), y.max(0))
    span = np.where(worst != best, worst - best, 1)
    _parallel_lines(axes, (y - best) / span, front, front.labels)
    for place, (bottom, top) in enumerate(zip(best, worst, strict=True)):
        extent = abs(top - bottom)
        axes.text(place, -0.02, figure(bottom, extent, 4), ha="center", va="top", fontsize=8)
        axes.text(place, 1.02, figure(top, extent, 4), ha="center", va="bottom", fontsize=8)
    axes.set(ylim=(-0.08, 1.08))
    axes.set_yticks([0, 1], ["best", "worst"])
    return finish(axes, "The front", "", "")


def inputs_along(axes: Axes, front: Front, inputs: Sequence[Axis], x: Array) -> Axes:
    """Draw the inputs `x` [m, d] of the front's samples, as shares of their ranges."""
    title = "Inputs along the front"
    y_label = "share of the input's range"
    shares = np.stack([axis.share(x[:, i]) for i, axis in enumerate(inputs)], -1)
    if len(front.labels) > 2:
        _parallel_lines(axes, shares, front, [axis.name for axis in inputs])
        return finish(axes, title, "", y_label)
    first_objective = front.y[front.rows, 0]
    for axis, share, colour in zip(inputs, shares.T, PALETTE, strict=False):
        label = literal(axis.name, 20)
        axes.plot(first_objective, share, "o-", ms=3, lw=1, color=colour, label=label)
    axes.axvline(front.design[0], color=DESIGN, ls="--", lw=1.2, label="balanced")
    axes.set(ylim=(-0.03, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return finish(axes, title, front.labels[0], y_label)


def growth(axes: Axes, counts: Array, volumes: Array) -> Axes:
    """Draw the hypervolumes [k] against the `counts` [k] of samples."""
    axes.step(counts, volumes, where="post", color=MODEL)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(axes, "Growth of the front", "evaluation", "hypervolume")


def _draw_predictions(axes: Axes, mean: Array, std: Array) -> None:
    x, y = mean.T
    x_error, y_error = 2 * std.T
    axes.errorbar(x, y, xerr=x_error, yerr=y_error, ls="", color=MODEL, alpha=0.25, lw=1)
    axes.plot(x, y, ".", ms=2.5, color=MODEL, label="predicted ± 2σ")


def _draw_samples(axes: Axes, front: Front) -> None:
    def mark(chosen: Array, label: str, colour: str, marker: str, size: float | None) -> None:
        x, y = front.y[chosen].T
        if len(x):
            axes.plot(x, y, ls="", label=label, zorder=3, color=colour, marker=marker, ms=size)

    is_on_front = np.isin(np.arange(len(front.y)), front.rows)
    is_other = ~is_on_front & np.isfinite(front.y).all(-1)
    mark(is_other & front.feasible, "dominated", colour=OTHER, marker=".", size=None)
    mark(is_other & ~front.feasible, "infeasible", colour=OTHER, marker="x", size=4)
    mark(front.rows, "on the front", colour=HIGHLIGHT, marker="o", size=4.5)


def _parallel_lines(axes: Axes, shares: Array, front: Front, labels: Sequence[str]) -> None:
    """Draw `shares` [m, k] on k parallel axes. A sample has the same colour in every such plot."""
    places = np.arange(len(labels))
    segments = list(np.stack(np.broadcast_arrays(places, shares), -1))
    first_objective = front.y[front.rows, 0]
    lines = LineCollection(segments, array=first_objective, cmap="viridis", alpha=0.7, lw=0.9)
    axes.add_collection(lines)
    axes.figure.colorbar(lines, ax=axes, label=literal(front.labels[0]))
    balanced = shares[front.rows == front.balanced][0]
    axes.plot(places, balanced, "*-", color=DESIGN, mec="black", ms=12, lw=2, label="balanced")

    names = [literal(label, 16) for label in labels]
    is_crowded = len(names) * longest_of(names) > 44
    axes.set_xticks(places, names, rotation=20 if is_crowded else 0, fontsize=9)
    axes.set(xlim=(-0.3, len(labels) - 0.7), ylim=(-0.03, 1.03))
    axes.grid(axis="x")


def _view(front: Front, column: int, in_view: Array) -> tuple[float, float]:
    """The limits of one axis: all that must be `in_view`, and any samples or reference near it."""
    others = np.append(front.y[:, column], front.reference[column])
    others = others[np.isfinite(others)]
    extent = np.ptp(in_view)
    reach = _BEYOND * extent if extent else np.inf
    is_near = (others > in_view.min() - reach) & (others < in_view.max() + reach)
    shown = np.append(others[is_near], in_view)
    margin = 0.05 * (np.ptp(shown) or abs(shown[0]) or 1)
    return shown.min() - margin, shown.max() + margin
