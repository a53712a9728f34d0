"""The page of a comparison."""

import pandas as pd

from gpsample.comparison.result import Comparison, as_cell
from gpsample.report.blocks import Grid, Picture, Section


def contents(result: Comparison) -> tuple[str, list[Section]]:
    """The title and the sections."""
    summary, ranks = result.summary(), result.ranks()
    answer = Section("Answer", [_verdict(own) for _, own in summary.groupby("problem", sort=False)])
    answer.text.append(
        "Low and high bound the median's 95% interval; p_holm tests against the best."
    )
    shown = (
        "problem strategy seeds metric median low high mean_rank p_holm reached seconds_per_step"
    )
    answer.grids = [_grid(summary.filter(shown.split()))]
    pictures = [Picture.of(Comparison.draw, result, name) for name in summary.problem.unique()]
    others = summary.drop(columns=shown.split()[2:], errors="ignore")
    sections = [
        answer,
        Section("Progress", pictures=pictures),
        Section("Other metrics", ["Medians over the seeds, at the end."], grids=[_grid(others)]),
    ]
    if len(ranks) > 1:
        words = "Wilcoxon's signed-rank test over paired seeds, corrected after Holm."
        grids = [_grid(result.tests()), _grid(ranks.rename_axis("strategy").reset_index())]
        sections.append(Section("Tests and ranks", [words], grids=grids))
    if len(result.failures):
        answer.warnings.append(f"{len(result.failures)} runs failed, and count as worst.")
        sections.append(Section("Failures", grids=[_grid(result.failures)]))
    record = {**result.record["settings"], **result.record["environment"]}
    settings = Grid(["Setting", "Value"], [(name, str(value)) for name, value in record.items()])
    title = f"Comparison of {', '.join(map(str, summary.strategy.unique()))}"
    return title, [*sections, Section("Settings", grids=[settings])]


def _verdict(rows: pd.DataFrame) -> str:
    best, *others = rows.sort_values("mean_rank", kind="stable").itertuples()
    words = f"On {best.problem!s}, {best.strategy!s} ranks first by {best.metric!s}"
    if tied := [str(row.strategy) for row in others if not float(str(row.p_holm)) < 0.05]:
        return f"{words}, but its lead over {', '.join(tied)} may be chance."
    return f"{words}{', clearly ahead of every other (p < 0.05)' * bool(others)}."


def _grid(table: pd.DataFrame) -> Grid:
    return Grid([*table.columns], [[*map(as_cell, row)] for row in table.itertuples(index=False)])
