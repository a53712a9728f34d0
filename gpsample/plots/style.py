"""What all plots share: their data, colours and labels."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
FOUND, REGION, MODEL, OTHER, FAILED = "#D55E00", "#F0C987", "#0072B2", "#707070", "#000000"
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")


class Axis(NamedTuple):
    """One input."""

    name: str
    low: float
    high: float
    log: bool

    def share(self, values: Array) -> Array:
        """`values` as a share of the range."""
        scale = np.log if self.log else np.asarray
        return (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))


class Points(NamedTuple):
    """The samples of a run, in order."""

    x: Array  # [n, d]
    y: Array  # [n]; NaN where the run failed
    found: Array  # [n]; true for those to highlight
    output: str
    limits: tuple[float, float] | None  # of the wanted output
    labels: tuple[str, str] = ("inside the region", "outside")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    page = Figure(figsize=(6 * columns, 5 * rows), dpi=120, layout="constrained")
    return page, [page.add_subplot(rows, columns, index + 1) for index in range(count)]


def literal(name: str) -> str:
    """A user's name as a label that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")


def finish(axes: Axes, title: str, x_label: str, y_label: str) -> Axes:
    """Label `axes`, with the legend underneath where it hides nothing."""
    axes.set(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, frameon=False)
    return axes
