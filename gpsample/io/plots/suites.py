"""Figures of a whole suite, at the size and in the style of a paper's."""

import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpsample.io.plots.style import (
    Array,
    finish,
    legend_label,
    line_styles,
    literal,
    longest_of,
    new_page,
)

_WIDTH = 7.0  # inches: the text of a two-column paper
_LEGEND_COLUMNS = 5
_LONGEST_NAME = 28  # characters, in a critical-difference diagram
_BAR_SPACING = 0.4  # in that diagram, where names are 1 apart
_MOST_RANK_TICKS = 16


def paper_page(strategies: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with two panels side by side, and one below for a diagram of the ranks."""
    panel_height = 2.5  # inches
    diagram_height = 0.9 + 0.19 * math.ceil(strategies / 2)
    legend_height = 0.2 * math.ceil(strategies / _LEGEND_COLUMNS)
    page = new_page((_WIDTH, panel_height + diagram_height + legend_height))
    panels = page.subplot_mosaic(
        "ab;cc", height_ratios=(panel_height, diagram_height), gridspec_kw={"hspace": 0.08}
    )
    return page, list(panels.values())


def share_legend(page: Figure) -> Figure:
    """Put one legend above all the panels of `page`, in place of theirs, and return the page."""
    handles, labels = page.axes[0].get_legend_handles_labels()
    for axes in page.axes:
        legend = axes.get_legend()
        if legend is not None:
            legend.remove()
    column_width = longest_of(labels) + 7  # in characters, of which 84 fit in a row
    columns = max(1, min(_LEGEND_COLUMNS, 84 // column_width))
    page.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return page


def over_time(
    axes: Axes, evaluations: Array, curves: Mapping[str, Array], label: str, along: str
) -> Axes:
    """Draw each strategy's curve [n] against the `evaluations` [n], and return the `axes`."""
    for (name, values), style in zip(curves.items(), line_styles(), strict=False):
        axes.plot(evaluations, values, lw=1.3, label=legend_label(name), **style)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
    return finish(axes, "", along, label)


def critical_difference(
    axes: Axes, ranks: Mapping[str, float], groups: Sequence[Sequence[str]], difference: float
) -> Axes:
    """Draw a critical-difference diagram (Demšar 2006), and return the `axes`.

    The mean `ranks` lie on a line, with a bar under each of the `groups` of strategies that the
    test cannot tell apart.
    """
    count = len(ranks)
    span = count - 1
    first_depth = 1 + _BAR_SPACING * len(groups)
    _name_ranks(axes, ranks, first_depth)
    for row, group in enumerate(groups):
        ends = [ranks[group[0]] - 0.005 * span, ranks[group[-1]] + 0.005 * span]
        depth = 0.5 + _BAR_SPACING * row
        axes.plot(ends, [depth, depth], color="black", lw=2.5, solid_capstyle="butt")

    room_for_names = span * (0.16 + 0.016 * min(longest_of(list(ranks)), _LONGEST_NAME))
    axes.set(
        xlim=(1 - room_for_names, count + room_for_names),
        ylim=(first_depth + math.ceil(count / 2) - 0.5, 0),
        yticks=[],
    )
    axes.set_xticks(range(1, count + 1, math.ceil(count / _MOST_RANK_TICKS)))
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    axes.spines["top"].set_bounds(1, count)
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.set_xlabel(f"final mean rank; critical difference {difference:.2f}")
    return axes


def _name_ranks(axes: Axes, ranks: Mapping[str, float], first_depth: float) -> None:
    """Lead a line from each rank to its name: the better half to the left, the rest right."""
    count = len(ranks)
    best_first = sorted(ranks, key=lambda name: ranks[name])
    overhang = 0.03 * (count - 1)
    for (name, rank), style in zip(ranks.items(), line_styles(), strict=False):
        place = best_first.index(name)
        is_left = place < count / 2
        depth = first_depth + (place if is_left else count - 1 - place)
        edge = 1 - overhang if is_left else count + overhang
        axes.plot([rank, rank, edge], [0, depth, depth], lw=1.1, clip_on=False, **style)
        text = f" {literal(name, _LONGEST_NAME)} ({rank:.2f}) "
        axes.text(edge, depth, text, ha="right" if is_left else "left", va="center")
