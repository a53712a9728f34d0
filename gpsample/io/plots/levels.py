"""Pictures of a study with several fidelities."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsample.io.plots.style import OTHER, PALETTE, Array, finish, literal


def spending(axes: Axes, names: Sequence[str], levels: Array, costs: Array) -> Axes:
    """The `costs` [n] of the runs so far, stacked by their `levels` [n]."""
    each = [np.cumsum([0, *costs * (levels == index)]) for index in range(len(names))]
    labels = [literal(name).lstrip("_") for name in names]
    axes.stackplot(np.arange(len(costs) + 1), each, labels=labels, colors=PALETTE, step="pre")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0)
    return finish(axes, "Where the cost went", "evaluation", f"cost, in runs of {names[-1]}")


def agreement(axes: Axes, names: Sequence[str], cheaper: Array, y: Array, output: str) -> Axes:
    """The last level's results `y` [n] against what the `cheaper` [l − 1, n] give there."""
    for name, values, colour, marker in zip(names[:-1], cheaper, PALETTE, "o^sD", strict=False):
        axes.scatter(values, y, 16, colour, marker=marker, label=literal(name).lstrip("_"))
    axes.axline((y.mean(), y.mean()), slope=1, color=OTHER, lw=0.8, label="equal")
    labels = f"{output} at a cheaper level, by the model", f"{output} at {names[-1]}"
    return finish(axes, "How the levels agree", *labels)
