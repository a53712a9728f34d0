"""What all plots share: their data, colours and labels."""

import io
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray
from PIL import Image

from gpsample.core import figure
from gpsample.io.plots.scales import Stretch, with_prefixes

Array: TypeAlias = NDArray[Any]

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
FOUND, REGION, MODEL, OTHER, FAILED = "#D55E00", "#F7DFB2", "#0072B2", "#707070", "#000000"
DESIGN = "#009E73"
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")


class Axis(NamedTuple):
    """One input."""

    name: str
    low: float
    high: float
    log: bool
    whole: bool = False
    options: tuple[str, ...] = ()  # of a choice, whose values are their indices

    def spaced(self, count: int) -> Array:
        """`count` even steps over the range."""
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, count)

    def share(self, values: Array) -> Array:
        """`values` as a share of the range."""
        scale = np.log if self.log else np.asarray
        return (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))


class Marked(NamedTuple):
    """The recommended design, and its `row` if it is a sample."""

    x: Array  # [d]
    y: float
    row: int | None


class Points(NamedTuple):
    """The samples of a run, in order."""

    x: Array  # [n, d]
    y: Array  # [n]; NaN where the run failed
    found: Array  # [n]; true for those to highlight
    output: str
    limits: tuple[float, float] | None  # of the wanted output
    labels: tuple[str, str] = ("inside the region", "outside")
    design: Marked | None = None
    nearness: Array | None = None  # [n], from 0 to 1 for those on the cut
    stretch: Stretch | None = None  # the scale of y


class _Shown(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def savefig(self, *given: Any, **named: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # publishers refuse Type 3 fonts
            super().savefig(*given, **named)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=80)
        return image.getvalue()


def new_page(size: tuple[float, float]) -> Figure:
    """An empty figure of `size` inches."""
    return _Shown(figsize=size, dpi=120, layout="constrained")


def panels(count: int, size: tuple[float, float] = (6, 5)) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of `size` inches, up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    page = new_page((size[0] * columns, size[1] * rows))
    return page, [page.add_subplot(rows, columns, index + 1) for index in range(count)]


def png_of(draw: Callable[[Axes], object]) -> bytes:
    """A small picture of what `draw` puts on its axes.

    A layout engine would measure every label three times, which is most of a page's time. So the
    axes stand on a wide sheet, which is drawn once, and then cut down to a frame and any ink
    beyond that.
    """
    (width, height), margin, dpi = (5.2, 4.4), 1.5, 120  # inches
    across, up = width + 2 * margin, height + 2 * margin
    sheet = Figure((across, up), dpi)
    sheet.set_layout_engine("none")
    left, bottom = (margin + 0.75) / across, (margin + 0.85) / up
    sheet.subplots_adjust(left, bottom, 1 - (margin + 0.2) / across, 1 - (margin + 0.35) / up)
    draw(sheet.add_subplot())
    (canvas := FigureCanvasAgg(sheet)).draw()
    pixels, edge = np.asarray(canvas.buffer_rgba()), round(margin * dpi)
    ink = pixels.view(np.uint32)[..., 0] != pixels.view(np.uint32)[0, 0, 0]
    ink[edge + 4 : -edge - 4, edge + 4 : -edge - 4] = True
    rows, columns = (np.flatnonzero(ink.any(axis)) for axis in (1, 0))
    kept = pixels[max(rows[0] - 4, 0) : rows[-1] + 5, max(columns[0] - 4, 0) : columns[-1] + 5, :3]
    Image.fromarray(kept).save(image := io.BytesIO(), "png", compress_level=3)
    return image.getvalue()


def thinned(chosen: Array, most: int = 5000) -> Array:
    """The places at which `chosen` [n] is true; an even selection, if more would be a blot."""
    rows = np.flatnonzero(chosen)
    return rows[:: max(1, -(-len(rows) // most))]


def line_styles() -> Iterator[dict[str, Any]]:
    """A colour and a dash for each of many lines, in the same order in every plot."""
    pairs = itertools.product(("-", "--", "-.", ":"), PALETTE)
    return itertools.cycle({"linestyle": dash, "color": colour} for dash, colour in pairs)


def literal(name: str, longest: int = 48) -> str:
    """A user's name as a label of limited length that matplotlib will not read as mathematics."""
    name = name if len(name) <= longest else f"{name[: longest - 13]}…{name[-12:]}"
    return "".join(c if c.isprintable() else " " for c in name).replace("$", r"\$")


def scale(axes: Axes, side: str, axis: Axis) -> None:
    """Give the "x" or "y" `side` of `axes` the scale and the ticks of an input."""
    axes.set(**{f"{side}scale": "log" if axis.log else "linear"})
    ticks = getattr(axes, f"{side}axis")
    if axis.options:
        crowded = side == "x" and sum(map(len, axis.options)) > 40
        labels = [literal(option, 20) for option in axis.options]
        ticks.set_ticks(range(len(labels)), labels, rotation=90 if crowded else 0)
    elif axis.log:
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if axis.high < 50 * axis.low else (1,)))
        ticks.set_major_formatter(shown := lambda x, _: figure(x, axis.high - axis.low))
        ticks.set_minor_formatter(shown if axis.high < 3 * axis.low else "")
    else:
        ticks.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=axis.whole))


def star(axes: Axes, x: Any, y: Any, *, label: str = "recommended") -> None:
    """Mark the recommended design."""
    axes.plot(
        x, y, "*", color=DESIGN, mec="black", mew=0.6, ms=15, label=label, zorder=6, clip_on=False
    )


def finish(axes: Axes, title: str, x_label: str, y_label: str) -> Axes:
    """Label `axes`, with the legend underneath, where it hides nothing."""
    axes.set(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    with_prefixes(axes.xaxis, x_label)
    with_prefixes(axes.yaxis, y_label)
    if labels := axes.get_legend_handles_labels()[1]:
        below = offset_copy(axes.transAxes, axes.figure.figure, y=-34, units="points")
        columns = max(1, min(3, 66 // (max(map(len, labels)) + 6)))
        place = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        axes.legend(
            loc="upper center", **place, ncols=columns, frameon=False, fontsize=9, columnspacing=1
        )
    return axes


def new_axes() -> Axes:
    """Return the axes of a new figure with one panel."""
    _, (axes,) = panels(1)
    return axes
