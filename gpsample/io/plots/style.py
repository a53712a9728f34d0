"""What all plots share: their data, colours, figures and labels."""

import io
import itertools
import math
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
HIGHLIGHT = "#D55E00"
REGION = "#F7DFB2"
MODEL = "#0072B2"
OTHER = "#707070"
FAILED = "#000000"
DESIGN = "#009E73"
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")

_DPI = 120
_FRAME = (5.2, 4.4)  # inches: the least width and height of a page's picture
_MARGIN = 1.5  # inches around that frame, into which long labels may reach
_PADDING = 4  # pixels around a picture's ink
_LABEL_ENDING = 12  # characters that a shortened label keeps of its end, where a unit stands


class Axis(NamedTuple):
    """One input, as an axis of a plot."""

    name: str
    low: float
    high: float
    log: bool
    whole: bool = False  # whether it takes only whole numbers
    options: tuple[str, ...] = ()  # of a choice, whose values are their indices

    def spaced(self, count: int) -> Array:
        """Return `count` values that are evenly spaced on the axis, from end to end."""
        space = np.geomspace if self.log else np.linspace
        return space(self.low, self.high, count)

    def share(self, values: Array) -> Array:
        """Return the places of `values` on the axis, from 0 at its low end to 1 at its high."""
        scale = np.log if self.log else np.asarray
        return (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))


class Marked(NamedTuple):
    """The recommended design, and its `row` if it is a sample."""

    x: Array  # [d]
    y: float
    row: int | None


class Points(NamedTuple):
    """A study's samples, in the order in which they were run."""

    x: Array  # [n, d]
    y: Array  # [n]; NaN where the run failed
    found: Array  # [n]; true for those to highlight
    output: str
    limits: tuple[float, float] | None  # of the wanted output
    labels: tuple[str, str] = ("inside the region", "outside")  # of the highlighted, and the rest
    design: Marked | None = None
    nearness: Array | None = None  # [n], from 0 to 1 for those on the cut
    stretch: Stretch | None = None  # the scale of y


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # publishers refuse Type 3 fonts
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=80)
        return image.getvalue()


def new_page(size: tuple[float, float]) -> Figure:
    """Return an empty figure whose width and height are `size` inches."""
    return _NotebookFigure(figsize=size, dpi=_DPI, layout="constrained")


def panels(count: int, size: tuple[float, float] = (6, 5)) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels of `size` inches, with up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    page = new_page((size[0] * columns, size[1] * rows))
    return page, [page.add_subplot(rows, columns, index + 1) for index in range(count)]


def new_axes() -> Axes:
    """Return the axes of a new figure with one panel."""
    _, (axes,) = panels(1)
    return axes


def png_of(draw: Callable[[Axes], object]) -> bytes:
    """Return a small PNG of what `draw` puts on the axes that it is given.

    A layout engine would measure every label three times, which is most of a page's time. So the
    axes stand on a wide sheet, which is drawn once, and then cut down to a frame and any ink
    beyond that.
    """
    sheet = _wide_sheet()
    draw(sheet.add_subplot())
    canvas = FigureCanvasAgg(sheet)
    canvas.draw()
    pixels = _cropped(np.asarray(canvas.buffer_rgba()))
    image = io.BytesIO()
    Image.fromarray(pixels).save(image, "png", compress_level=3)
    return image.getvalue()


def _wide_sheet() -> Figure:
    """A figure with a margin around the frame, and room for ordinary labels inside the frame."""
    width = _FRAME[0] + 2 * _MARGIN
    height = _FRAME[1] + 2 * _MARGIN
    sheet = Figure((width, height), _DPI)
    sheet.set_layout_engine("none")
    sheet.subplots_adjust(
        left=(_MARGIN + 0.75) / width,
        bottom=(_MARGIN + 0.85) / height,
        right=1 - (_MARGIN + 0.2) / width,
        top=1 - (_MARGIN + 0.35) / height,
    )
    return sheet


def _cropped(rgba: Array) -> Array:
    """The RGB pixels of a sheet [h, w, 4] that hold its frame and all of its ink."""
    colours = rgba.view(np.uint32)[..., 0]
    background = colours[0, 0]
    is_inked = colours != background
    inset = round(_MARGIN * _DPI) + _PADDING
    is_inked[inset:-inset, inset:-inset] = True

    def padded(has_ink: Array) -> slice:
        places = np.flatnonzero(has_ink)
        return slice(max(places[0] - _PADDING, 0), places[-1] + _PADDING + 1)

    return rgba[padded(is_inked.any(1)), padded(is_inked.any(0)), :3]


def thinned(chosen: Array, most: int = 5000) -> Array:
    """Return the indices at which `chosen` [n] is true; of over `most`, an even selection."""
    rows = np.flatnonzero(chosen)
    return rows[:: max(1, math.ceil(len(rows) / most))]


def line_styles() -> Iterator[dict[str, Any]]:
    """Return a colour and a dash for each of many lines, in the same order in every plot."""
    pairs = itertools.product(("-", "--", "-.", ":"), PALETTE)
    return itertools.cycle({"linestyle": dash, "color": colour} for dash, colour in pairs)


def literal(name: str, longest: int = 48) -> str:
    """Return a user's name as a label of limited length, which is not read as mathematics."""
    if len(name) > longest:
        name = f"{name[: longest - _LABEL_ENDING - 1]}…{name[-_LABEL_ENDING:]}"
    printable = "".join(character if character.isprintable() else " " for character in name)
    return printable.replace("$", r"\$")


def legend_label(name: str) -> str:
    """Return a user's name as a label for a legend, which would hide one that starts with "_"."""
    return literal(name).lstrip("_")


def label_once(label: str, index: int) -> str:
    """Return the `label` for the first of several like marks, and hide the rest from the legend."""
    return label if index == 0 else f"_{label}"


def longest_of(labels: list[str]) -> int:
    """Return the length of the longest of the `labels`."""
    return max(len(label) for label in labels)


def scale(axes: Axes, side: str, axis: Axis) -> None:
    """Give the "x" or "y" `side` of `axes` the scale and the ticks of an input."""
    set_scale = axes.set_xscale if side == "x" else axes.set_yscale
    set_scale("log" if axis.log else "linear")
    ticks = axes.xaxis if side == "x" else axes.yaxis

    def tick_label(value: float, _position: float) -> str:
        return figure(value, axis.high - axis.low)

    if axis.options:
        is_crowded = side == "x" and sum(len(option) for option in axis.options) > 40
        labels = [literal(option, 20) for option in axis.options]
        ticks.set_ticks(range(len(labels)), labels, rotation=90 if is_crowded else 0)
    elif axis.log:
        # A short log axis has too few powers of ten to label only those.
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if axis.high < 50 * axis.low else (1,)))
        ticks.set_major_formatter(tick_label)
        ticks.set_minor_formatter(tick_label if axis.high < 3 * axis.low else "")
    else:
        ticks.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=axis.whole))


def star(axes: Axes, x: Any, y: Any, *, label: str = "recommended") -> None:
    """Mark the recommended design."""
    axes.plot(
        x, y, "*", color=DESIGN, mec="black", mew=0.6, ms=15, label=label, zorder=6, clip_on=False
    )


def finish(axes: Axes, title: str, x_label: str, y_label: str) -> Axes:
    """Label `axes` and return them. The legend goes underneath, where it hides nothing."""
    axes.set(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    with_prefixes(axes.xaxis, x_label)
    with_prefixes(axes.yaxis, y_label)
    _, labels = axes.get_legend_handles_labels()
    if labels:
        column_width = longest_of(labels) + 6  # in characters, of which 66 fit in a row
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(axes.transAxes, axes.figure.figure, y=-34, units="points"),
            ncols=max(1, min(3, 66 // column_width)),
            frameon=False,
            fontsize=9,
            columnspacing=1,
        )
    return axes
