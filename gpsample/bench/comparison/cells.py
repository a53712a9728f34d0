"""Figures as the cells of a table, for a terminal, a page or a paper."""

import re
from typing import Any

import pandas as pd
from tabulate import tabulate

from gpsample.core import unknown
from gpsample.io.tables import to_csv

STYLES = {"markdown": "pipe", "latex": "latex_booktabs", "text": "simple"}
_BOLD = {"markdown": "**{}**", "latex": r"\textbf{{\boldmath {}}}", "text": "{} *"}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"${c}$" for c in "<>|"}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}"}


def check_style(style: str) -> str:
    """`style`, if tables can be written in it."""
    if style not in (*STYLES, "csv"):
        raise unknown("table format", style, [*STYLES, "csv"])
    return style


def as_cell(value: Any, style: str = "text") -> str:
    """A figure to three digits. An infinite one is a target that was never reached."""
    if isinstance(value, float):
        text = f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
        return {"nan": "", "inf": "never", "-inf": "never"}.get(text, text)
    return str(value).replace("|", r"\|") if style == "markdown" else str(value)


def paper_table(table: pd.DataFrame, signs: list[int], style: str) -> str:
    """`table`, with the best of each row marked: the lowest, or the highest if its sign is −1."""
    if check_style(style) == "csv":
        return to_csv(table.reset_index())
    cell = _latex_cell if style == "latex" else lambda value: as_cell(value, style)
    rows = [[cell(str(name)) for name in (table.index.name, *table.columns)]]
    for (name, *values), sign in zip(table.itertuples(), signs, strict=True):
        best = min(sign * value for value in values)
        marks = (_BOLD[style] if sign * value == best else "{}" for value in values)
        rows.append([cell(name), *map(str.format, marks, map(cell, values))])
    if style != "latex":
        return tabulate(rows[1:], rows[0], STYLES[style], disable_numparse=True) + "\n"
    header, *body, last = (" & ".join(row) + r" \\" for row in rows)
    lines = [r"\toprule", header, r"\midrule", *body, r"\midrule", last, r"\bottomrule"]
    begin = rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}"
    return "\n".join([begin, *lines, r"\end{tabular}", ""])


def _latex_cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value).translate(str.maketrans(_LATEX))
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", as_cell(value))
    return "--" if text == "never" else f"${text}$"
