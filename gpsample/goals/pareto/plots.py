"""Pictures of a trade-off between several objectives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gpsample.core import figure
from gpsample.io.plots.scales import with_prefixes
from gpsample.io.plots.style import (
    DESIGN,
    FOUND,
    MODEL,
    OTHER,
    PALETTE,
    Array,
    Axis,
    finish,
    literal,
    star,
)

_BEYOND = 0.6  # of the front's extent, as far as worse samples are shown


class Front(NamedTuple):
    """n samples of g objectives."""

    y: Array  # [n, g]
    labels: list[str]
    maximised: Array  # [g]
    reference: Array  # [g]; NaN where the user gave none
    feasible: Array  # [n]
    rows: Array  # of the samples on the front, in order of the first objective
    balanced: int
    design: Array  # [g], the objectives of the recommended design

    def only(self, columns: list[int]) -> "Front":
        """This front in some of its objectives."""
        labels, ends = [self.labels[i] for i in columns], self.reference[columns]
        return Front(
            self.y[:, columns],
            labels,
            self.maximised[columns],
            ends,
            *self[4:7],
            self.design[columns],
        )


def scattered_front(axes: Axes, front: Front, predicted: tuple[Array, Array] | None) -> Axes:
    """Two objectives, with the means and stds [m, 2] along the model's front if `predicted`."""
    others = ~np.isin(np.arange(len(front.y)), front.rows) & np.isfinite(front.y).all(-1)
    shown = front.y[front.rows]
    if predicted is not None:
        (mean, std), shown = predicted, np.concatenate([shown, predicted[0]])
        axes.errorbar(*mean.T, *2 * std.T[::-1], ls="", color=MODEL, alpha=0.25, lw=1)
        axes.plot(*mean.T, ".", ms=2.5, color=MODEL, label="predicted ± 2σ")
    groups: list[tuple[Any, str, dict[str, Any]]] = [
        (others & front.feasible, "dominated", {"color": OTHER, "marker": "."}),
        (others & ~front.feasible, "infeasible", {"color": OTHER, "marker": "x", "ms": 4}),
        (front.rows, "on the front", {"color": FOUND, "marker": "o", "ms": 4.5}),
    ]
    for chosen, label, style in groups:
        if len(y := front.y[chosen]):
            axes.plot(*y.T, ls="", label=label, zorder=3, **style)
    star(axes, *front.design[:2], label="balanced")
    axes.set(xlim=_view(front, 0, shown[:, 0]), ylim=_view(front, 1, shown[:, 1]))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    given = np.isfinite(front.reference).nonzero()[0]
    for column in given:
        label = "reference" if column == given[0] else ""
        line = axes.axhline if column else axes.axvline
        line(front.reference[column], color=OTHER, ls=":", lw=1, label=label)
    labels = (
        f"{literal(label, 28)} ({'higher' if more else 'lower'} is better)"
        for label, more in zip(front.labels, front.maximised, strict=True)
    )
    for axis, label in zip((axes.xaxis, axes.yaxis), front.labels, strict=True):
        with_prefixes(axis, label)
    return finish(axes, "The front", *labels)


def parallel_front(axes: Axes, front: Front) -> Axes:
    """A line through the objectives of each sample on the front, with the best at the bottom."""
    y = front.y[front.rows]
    best = np.where(front.maximised, y.max(0), y.min(0))
    worst = np.where(front.maximised, y.min(0), y.max(0))
    span = np.where(worst != best, worst - best, 1)
    _lines(axes, (y - best) / span, front, front.labels)
    for place, (low, high) in enumerate(zip(best, worst, strict=True)):
        axes.text(place, -0.02, figure(low, abs(high - low), 4), ha="center", va="top", fontsize=8)
        axes.text(
            place, 1.02, figure(high, abs(high - low), 4), ha="center", va="bottom", fontsize=8
        )
    axes.set(ylim=(-0.08, 1.08))
    axes.set_yticks([0, 1], ["best", "worst"])
    return finish(axes, "The front", "", "")


def inputs_along(axes: Axes, front: Front, inputs: Sequence[Axis], x: Array) -> Axes:
    """The `inputs` `x` [m, d] of the front's samples, as shares of their ranges."""
    shares = np.stack([axis.share(x[:, i]) for i, axis in enumerate(inputs)], -1)
    title, label = "Inputs along the front", "share of the input's range"
    if len(front.labels) > 2:
        _lines(axes, shares, front, [axis.name for axis in inputs])
        return finish(axes, title, "", label)
    for axis, share, colour in zip(inputs, shares.T, PALETTE, strict=False):
        style = {"ms": 3, "lw": 1, "color": colour, "label": literal(axis.name, 20)}
        axes.plot(front.y[front.rows, 0], share, "o-", **style)  # type: ignore[arg-type]
    axes.axvline(front.design[0], color=DESIGN, ls="--", lw=1.2, label="balanced")
    axes.set(ylim=(-0.03, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return finish(axes, title, front.labels[0], label)


def growth(axes: Axes, counts: Array, volumes: Array) -> Axes:
    """The hypervolume after so many samples."""
    axes.step(counts, volumes, where="post", color=MODEL)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(axes, "Growth of the front", "evaluation", "hypervolume")


def _lines(axes: Axes, shares: Array, front: Front, labels: Sequence[str]) -> None:
    """Parallel axes, on which a sample keeps its colour from one picture to the next."""
    places = np.arange(len(labels))
    segments = [*np.stack(np.broadcast_arrays(places, shares), -1)]
    colours = front.y[front.rows, 0]
    lines = LineCollection(segments, array=colours, cmap="viridis", alpha=0.7, lw=0.9)
    axes.add_collection(lines)
    axes.figure.colorbar(lines, ax=axes, label=literal(front.labels[0]))
    axes.plot(
        places,
        shares[front.rows == front.balanced][0],
        "*-",
        color=DESIGN,
        mec="black",
        ms=12,
        lw=2,
        label="balanced",
    )
    names = [literal(label, 16) for label in labels]
    crowded = len(names) * max(map(len, names)) > 44
    axes.set_xticks(places, names, rotation=20 * crowded, fontsize=9)
    axes.set(xlim=(-0.3, len(labels) - 0.7), ylim=(-0.03, 1.03))
    axes.grid(axis="x")


def _view(front: Front, column: int, shown: Array) -> tuple[float, float]:
    """The limits of one axis: the front, and the samples and the reference that are near it."""
    values = np.append(front.y[:, column], front.reference[column])
    values, extent = values[np.isfinite(values)], np.ptp(shown)
    reach = _BEYOND * extent if extent else np.inf
    near = np.append(values[(values > shown.min() - reach) & (values < shown.max() + reach)], shown)
    margin = 0.05 * (np.ptp(near) or abs(near[0]) or 1)
    return near.min() - margin, near.max() + margin
