"""The page of a comparison."""

import pandas as pd

from gpsample.bench.comparison.cells import as_cell
from gpsample.bench.comparison.result import Comparison
from gpsample.bench.comparison.suite import SuiteStatistics
from gpsample.core import InputError
from gpsample.core.scrubbing import scrubbed
from gpsample.io.page.blocks import Listing, Page, Picture, Section

_MOST_VERDICTS = 6


def contents(result: Comparison) -> Page:
    """The title and the sections."""
    summary, ranks = result.summary(), result.ranks()
    verdicts = [_verdict(own) for _, own in summary.groupby("problem", sort=False)]
    suite = suite_of(result)
    answer = Section("Answer", [_overall(suite)] if suite else [])
    answer.text += verdicts if len(verdicts) <= _MOST_VERDICTS or not suite else []
    if suite:
        answer.pictures = [Picture.of_page(suite.plot(), "targets reached, and ranks")]
    answer.text += ["Low and high bound the median's 95% interval; p_holm tests against the best."]
    shown = (
        "problem strategy seeds metric median low high mean_rank p_holm reached "
        "seconds_per_step shared_by"
    )
    answer.tables = [_table(summary.filter(shown.split()))]
    pictures = [Picture.of(Comparison.draw, result, name) for name in summary.problem.unique()]
    others = summary.drop(columns=shown.split()[2:], errors="ignore")
    medians = Section(
        "Other metrics", ["Medians over the seeds, at the end."], [], [_table(others)]
    )
    sections = [Section("Progress", pictures=pictures), medians]
    if len(ranks) > 1:
        words = "Wilcoxon's signed-rank test over paired seeds, corrected after Holm."
        tables = [_table(result.tests()), _table(ranks.rename_axis("strategy").reset_index())]
        sections.append(Section("Tests and ranks", [words], tables=tables))
    if len(result.failures):
        answer.warnings.append(f"{len(result.failures)} runs failed, and count as worst.")
        failures = result.failures.assign(error=result.failures.error.map(scrubbed))
        sections.append(Section("Failures", tables=[_table(failures)]))
    record = {**result.record["settings"], **result.record["environment"]}
    rows = [(name, scrubbed(str(value))) for name, value in record.items()]
    settings = Listing(["Setting", "Value"], rows)
    title = f"Comparison of {', '.join(map(str, summary.strategy.unique()))}"
    return Page(title, [], [answer], [*sections, Section("Settings", tables=[settings])])


def suite_of(result: Comparison) -> SuiteStatistics | None:
    """Its statistics as a suite, if it has runs of several strategies on several problems."""
    try:
        suite = result.suite()
    except InputError:
        return None
    return suite if min(len(suite.strategies), len(suite.losses)) > 1 else None


def _overall(suite: SuiteStatistics) -> str:
    found = suite.critical_difference()
    best, rank = str(found.ranks.index[0]), found.ranks.iloc[0]
    words = f"Over {found.blocks} problems, {best} has the best mean rank, {rank:.2f}"
    if tied := next((group[1:] for group in found.groups if group[0] == best), []):
        return f"{words}, but its lead over {', '.join(tied)} may be chance (Nemenyi's test)."
    return f"{words}, clearly ahead of every other (Nemenyi's test, p < 0.05)."


def _verdict(rows: pd.DataFrame) -> str:
    best, *others = rows.sort_values("mean_rank", kind="stable").itertuples()
    words = f"On {best.problem!s}, {best.strategy!s} ranks first by {best.metric!s}"
    if tied := [str(row.strategy) for row in others if not float(str(row.p_holm)) < 0.05]:
        return f"{words}, but its lead over {', '.join(tied)} may be chance."
    return f"{words}{', clearly ahead of every other (p < 0.05)' * bool(others)}."


def _table(table: pd.DataFrame) -> Listing:
    rows = [[*map(as_cell, row)] for row in table.itertuples(index=False)]
    return Listing([*table.columns], rows)
