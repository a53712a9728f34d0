"""Figures of a whole suite, at the size and in the style of a paper's."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpsample.io.plots.style import Array, finish, line_styles, literal, new_page

_WIDTH = 7.0  # inches: the text of a two-column paper


def paper_page(strategies: int) -> tuple[Figure, list[Axes]]:
    """Two panels side by side, and under them one for a critical-difference diagram."""
    heights = 2.5, 0.9 + 0.19 * -(-strategies // 2)
    page = new_page((_WIDTH, sum(heights) + 0.2 * -(-strategies // 5)))
    panels = page.subplot_mosaic("ab;cc", height_ratios=heights, gridspec_kw={"hspace": 0.08})
    return page, [*panels.values()]


def share_legend(page: Figure) -> Figure:
    """`page` with one legend above all its panels, in place of their own."""
    handles, labels = page.axes[0].get_legend_handles_labels()
    for legend in filter(None, (axes.get_legend() for axes in page.axes)):
        legend.remove()
    columns = max(1, min(5, 84 // (max(map(len, labels)) + 7)))
    page.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return page


def over_time(
    axes: Axes, evaluations: Array, curves: Mapping[str, Array], label: str, along: str
) -> Axes:
    """A line [n] for each strategy."""
    for (name, values), style in zip(curves.items(), line_styles(), strict=False):
        axes.plot(evaluations, values, lw=1.3, label=literal(name).lstrip("_"), **style)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
    return finish(axes, "", along, label)


def critical_difference(
    axes: Axes, ranks: Mapping[str, float], groups: Sequence[Sequence[str]], difference: float
) -> Axes:
    """The mean `ranks` on a line, with a bar under each of the `groups` (Demšar 2006)."""
    count, order = len(ranks), sorted(ranks, key=ranks.__getitem__)
    half, first, span = -(-count // 2), 1 + 0.4 * len(groups), count - 1
    for (name, rank), style in zip(ranks.items(), line_styles(), strict=False):
        left = (place := order.index(name)) < half
        depth = first + (place if left else count - 1 - place)
        edge = 1 - 0.03 * span if left else count + 0.03 * span
        axes.plot([rank, rank, edge], [0, depth, depth], lw=1.1, clip_on=False, **style)
        words = f" {literal(name, 28)} ({rank:.2f}) "
        axes.text(edge, depth, words, ha="right" if left else "left", va="center")
    for row, group in enumerate(groups):
        ends = ranks[group[0]] - 0.005 * span, ranks[group[-1]] + 0.005 * span
        axes.plot(ends, [0.5 + 0.4 * row] * 2, color="black", lw=2.5, solid_capstyle="butt")
    room = span * (0.16 + 0.016 * min(max(map(len, ranks)), 28))
    axes.set(xlim=(1 - room, count + room), ylim=(first + half - 0.5, 0), yticks=[])
    axes.set_xticks(range(1, count + 1, -(-count // 16)))
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    axes.spines["top"].set_bounds(1, count)
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.set_xlabel(f"final mean rank; critical difference {difference:.2f}")
    return axes
