"""Plots of a study with several fidelities. Each returns the axes it drew on."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsample.io.plots.style import OTHER, PALETTE, Array, finish, legend_label


def spending(axes: Axes, names: Sequence[str], levels: Array, costs: Array) -> Axes:
    """Draw the running total of the runs' `costs` [n], stacked by their `levels` [n]."""
    totals = [np.cumsum([0, *(costs * (levels == level))]) for level in range(len(names))]
    labels = [legend_label(name) for name in names]
    axes.stackplot(np.arange(len(costs) + 1), totals, labels=labels, colors=PALETTE, step="pre")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0)
    return finish(axes, "Where the cost went", "evaluation", f"cost, in runs of {names[-1]}")


def agreement(axes: Axes, names: Sequence[str], cheaper: Array, y: Array, output: str) -> Axes:
    """Draw the last level's results `y` [n] against what the `cheaper` [l − 1, n] give there."""
    for name, values, colour, marker in zip(names[:-1], cheaper, PALETTE, "o^sD", strict=False):
        axes.scatter(values, y, 16, colour, marker=marker, label=legend_label(name))
    axes.axline((y.mean(), y.mean()), slope=1, color=OTHER, lw=0.8, label="equal")
    return finish(
        axes,
        title="How the levels agree",
        x_label=f"{output} at a cheaper level, by the model",
        y_label=f"{output} at {names[-1]}",
    )
