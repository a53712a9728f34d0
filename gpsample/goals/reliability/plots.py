"""Plots of arrays, for distributions and probabilities. Each returns the axes it drew on."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from gpsample.io.plots.style import HIGHLIGHT, MODEL, Array, finish, label_once, literal, star

_BIN_EDGES = 70
_TOP = 1.2  # of an axis of probabilities, so that 1 is clear of the frame


def histogram(
    axes: Axes, values: Array, limits: tuple[float, float], name: str, nominal: float
) -> Axes:
    """Draw the density of an output's `values` [m], its `limits`, and its `nominal` value.

    The values beyond the limits have another colour.
    """
    finite_limits = [limit for limit in limits if math.isfinite(limit)]
    in_view = [*np.quantile(values, [0.0005, 0.9995]), *finite_limits]
    margin = 0.05 * (np.ptp(in_view) or abs(in_view[0]) or 1)
    edges = np.linspace(min(in_view) - margin, max(in_view) + margin, _BIN_EDGES)

    is_outside = (values < limits[0]) | (values > limits[1])
    parts = [values[~is_outside], values[is_outside]]
    density_of_one = 1 / len(values) / (edges[1] - edges[0])
    weights = [np.full(len(part), density_of_one) for part in parts]
    axes.hist(parts, edges.tolist(), weights=weights, stacked=True, color=[MODEL, HIGHLIGHT], lw=0)
    for index, limit in enumerate(finite_limits):
        axes.axvline(limit, color=HIGHLIGHT, ls="--", label=label_once("limit", index))
    star(axes, nominal, 0, label="nominal design")
    return finish(axes, f"Scatter of {name}", name, "probability density")


def narrowing(axes: Axes, counts: Array, estimates: Array) -> Axes:
    """Draw a probability's value, low end and high end [3, n] against the `counts` [n] of runs."""
    value, low, high = estimates
    axes.fill_between(counts, low, high, color=MODEL, alpha=0.25, lw=0, label="95% interval")
    axes.plot(counts, value, "o-", color=MODEL, label="estimate")
    # An early interval may reach down to 0, so the view ends three decades under the last value.
    latest = value[-1]
    bottom = max(min(low.min() / 2, latest / 3), latest / 1e3)
    top = min(max(2 * high.max(), 3 * latest), _TOP)
    axes.set(yscale="log", ylim=(bottom, top))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(axes, "The estimate as the runs came", "runs", "probability of failure")


def intervals(axes: Axes, rows: Mapping[str, tuple[float | None, float, float]]) -> Axes:
    """Draw a bar for each probability's interval, the first on top, with a dot at any value.

    Args:
        rows: By name, the value or None, the low end and the high end.
    """
    highest = max(high for _, _, high in rows.values())
    lowest = min(low for _, low, _ in rows.values())
    right = min(3 * highest, _TOP)
    left = max(lowest / 3, right / 1e6)
    for place, (value, low, high) in enumerate(rows.values()):
        axes.plot(
            [max(low, left), max(high, 1.1 * left)],  # an interval out of view leaves a stub
            [place, place],
            label=label_once("95% interval", place),
            color=MODEL,
            alpha=0.4,
            lw=14,
            solid_capstyle="butt",
        )
        if value is not None:
            axes.plot(value, place, "o", color=MODEL)
    axes.set(xscale="log", xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), [literal(name) for name in rows])
    return finish(axes, "How likely failure is", "probability", "")
