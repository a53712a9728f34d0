"""Figures as the cells of a table, for a terminal, a page or a paper."""

import math
import re
from typing import Any

import pandas as pd
from tabulate import tabulate

from gpsample.core import unknown
from gpsample.io.tables import to_csv

STYLES = {"markdown": "pipe", "latex": "latex_booktabs", "text": "simple"}
_BOLD = {"markdown": "**{}**", "latex": r"\textbf{{\boldmath {}}}", "text": "{} *"}
# pandas' own escaping misses <, > and |, and the [ and * that would join the \\ of the row above.
_LATEX_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"}
_LATEX_ESCAPES |= {character: f"${character}$" for character in "<>|"}
_LATEX_ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}"}


def check_style(style: str) -> str:
    """Return `style`, or refuse it if tables cannot be written in it."""
    styles = [*STYLES, "csv"]
    if style not in styles:
        raise unknown("table format", style, styles)
    return style


def as_cell(value: Any, style: str = "text") -> str:
    """Return a cell's text: a float to three digits, and "never" for an infinite one.

    That stands for a target that was never reached.
    """
    if not isinstance(value, float):
        return str(value).replace("|", r"\|") if style == "markdown" else str(value)
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "never"
    return f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"


def paper_table(table: pd.DataFrame, signs: list[int], style: str) -> str:
    """Return `table` as text in this `style`, with the best of each row marked.

    The best is the lowest, or the highest if the row's entry in `signs` is −1. In LaTeX, a rule
    sets off the last row.
    """
    if check_style(style) == "csv":
        return to_csv(table.reset_index())
    header = [_paper_cell(str(name), style) for name in [table.index.name, *table.columns]]
    rows = [
        [_paper_cell(name, style), *_marked_cells(values, sign, style)]
        for (name, *values), sign in zip(table.itertuples(), signs, strict=True)
    ]
    if style != "latex":
        return tabulate(rows, header, tablefmt=STYLES[style], disable_numparse=True) + "\n"
    rows[-1][0] = "\\midrule\n" + rows[-1][0]
    alignment = "l" + "r" * len(table.columns)
    cells = pd.DataFrame(rows, columns=header)
    return cells.to_latex(index=False, escape=False, column_format=alignment)


def _marked_cells(values: list[float], sign: int, style: str) -> list[str]:
    """Return the cells for one row's `values`, with those in bold whose `sign` · value is least."""
    best = min(sign * value for value in values)
    cells = []
    for value in values:
        cell = _paper_cell(value, style)
        cells.append(_BOLD[style].format(cell) if sign * value == best else cell)
    return cells


def _paper_cell(value: Any, style: str) -> str:
    if style != "latex":
        return as_cell(value, style)
    if not isinstance(value, float):
        return str(value).translate(str.maketrans(_LATEX_ESCAPES))
    if math.isinf(value):
        return "--"
    number = re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", as_cell(value))
    return f"${number}$"
