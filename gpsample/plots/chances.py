"""An output's distribution against its limits, and a probability against the runs."""

import math

import numpy as np
from matplotlib.axes import Axes

from gpsample.plots.style import FOUND, MODEL, Array, finish, star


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
