"""An output's distribution against its limits, and a probability against the runs."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from gpsample.io.plots.style import FOUND, MODEL, Array, finish, literal, star


def histogram(
    axes: Axes, values: Array, limits: tuple[float, float], name: str, nominal: float
) -> Axes:
    """The `values` [m] of an output, with those beyond its `limits` set off, and its `nominal`."""
    ends = [*np.quantile(values, [0.0005, 0.9995]), *filter(math.isfinite, limits)]
    margin = 0.05 * (np.ptp(ends) or abs(ends[0]) or 1)
    edges = np.linspace(min(ends) - margin, max(ends) + margin, 70)
    outside, weight = (values < limits[0]) | (values > limits[1]), 1 / len(values)
    parts = [values[~outside], values[outside]]
    weights = [np.full(len(part), weight / (edges[1] - edges[0])) for part in parts]
    axes.hist(parts, edges.tolist(), weights=weights, stacked=True, color=[MODEL, FOUND], lw=0)
    for index, limit in enumerate(filter(math.isfinite, limits)):
        axes.axvline(limit, color=FOUND, ls="--", label="_" * index + "limit")
    star(axes, nominal, 0, label="nominal design")
    return finish(axes, f"Scatter of {name}", name, "probability density")


def narrowing(axes: Axes, counts: Array, estimates: Array) -> Axes:
    """The value, low and high end [3, n] of a probability after so many runs [n]."""
    value, low, high = estimates
    axes.fill_between(counts, low, high, color=MODEL, alpha=0.25, lw=0, label="95% interval")
    axes.plot(counts, value, "o-", color=MODEL, label="estimate")
    floor = max(min(low.min() / 2, value[-1] / 3), value[-1] / 1e3)
    axes.set(yscale="log", ylim=(floor, min(max(2 * high.max(), 3 * value[-1]), 1.2)))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(axes, "The estimate as the runs came", "runs", "probability of failure")


def intervals(axes: Axes, rows: Mapping[str, tuple[float | None, float, float]]) -> Axes:
    """A bar for each probability's interval, the first on top, with a dot at any value."""
    top = min(3 * max(high for _, _, high in rows.values()), 1.2)
    least = min(low for _, low, _ in rows.values())
    floor = max(least / 3, top / 1e6)
    for place, (value, low, high) in enumerate(rows.values()):
        hidden = "_" * place  # from the legend
        ends = [max(low, floor), max(high, 1.1 * floor)]
        style = {"color": MODEL, "alpha": 0.4, "lw": 14, "solid_capstyle": "butt"}
        axes.plot(ends, [place, place], label=hidden + "95% interval", **style)  # type: ignore[arg-type]
        if value is not None:
            axes.plot(value, place, "o", color=MODEL)
    axes.set(xscale="log", xlim=(floor, top), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), [*map(literal, rows)])
    return finish(axes, "How likely failure is", "probability", "")
