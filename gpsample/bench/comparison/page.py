"""The page of a comparison."""

import pandas as pd

from gpsample.bench.comparison.cells import as_cell
from gpsample.bench.comparison.result import Comparison
from gpsample.bench.comparison.suite import SuiteStatistics
from gpsample.core import InputError
from gpsample.core.scrubbing import scrubbed
from gpsample.io.page.blocks import Listing, Page, Picture, Section

_MOST_VERDICTS = 6  # on single problems, beside the one on the whole suite
_LEVEL = 0.05  # of significance
_PAIR_COLUMNS = ["problem", "strategy"]
_ANSWER_COLUMNS = [
    "seeds",
    "metric",
    "median",
    "low",
    "high",
    "mean_rank",
    "p_holm",
    "reached",
    "seconds_per_step",
    "shared_by",
]


def contents(result: Comparison) -> Page:
    """Return the page's title and its sections."""
    summary = result.summary()
    ranks = result.ranks()
    answer = _answer(result, summary)
    details = [_progress(result, summary), _other_metrics(summary)]
    if len(ranks) > 1:
        details.append(_tests(result, ranks))
    if not result.failures.empty:
        details.append(_failures(result))
    details.append(_settings(result))
    strategies = ", ".join(str(label) for label in summary.strategy.unique())
    return Page(f"Comparison of {strategies}", byline=[], first=[answer], details=details)


def suite_of(result: Comparison) -> SuiteStatistics | None:
    """Return its statistics as a suite, if it has runs of several strategies and problems."""
    try:
        suite = result.suite()
    except InputError:
        return None
    return suite if min(len(suite.strategies), len(suite.losses)) > 1 else None


def _answer(result: Comparison, summary: pd.DataFrame) -> Section:
    section = Section("Answer", tables=[_listing(summary.filter(_PAIR_COLUMNS + _ANSWER_COLUMNS))])
    verdicts = [_verdict_on_problem(rows) for _, rows in summary.groupby("problem", sort=False)]
    suite = suite_of(result)
    if suite is not None:
        section.text.append(_verdict_on_suite(suite))
        section.pictures.append(Picture.of_page(suite.plot(), "targets reached, and ranks"))
    if suite is None or len(verdicts) <= _MOST_VERDICTS:
        section.text += verdicts
    section.text.append(
        "Low and high bound the median's 95% interval; p_holm tests against the best."
    )
    if not result.failures.empty:
        section.warnings.append(f"{len(result.failures)} runs failed, and count as worst.")
    return section


def _progress(result: Comparison, summary: pd.DataFrame) -> Section:
    pictures = [Picture.of(Comparison.draw, result, label) for label in summary.problem.unique()]
    return Section("Progress", pictures=pictures)


def _other_metrics(summary: pd.DataFrame) -> Section:
    table = summary.drop(columns=_ANSWER_COLUMNS, errors="ignore")
    text = "Medians over the seeds, at the end."
    return Section("Other metrics", text=[text], tables=[_listing(table)])


def _tests(result: Comparison, ranks: "pd.Series[float]") -> Section:
    text = "Wilcoxon's signed-rank test over paired seeds, corrected after Holm."
    tables = [_listing(result.tests()), _listing(ranks.rename_axis("strategy").reset_index())]
    return Section("Tests and ranks", text=[text], tables=tables)


def _failures(result: Comparison) -> Section:
    table = result.failures.assign(error=result.failures.error.map(scrubbed))
    return Section("Failures", tables=[_listing(table)])


def _settings(result: Comparison) -> Section:
    settings = result.record["settings"] | result.record["environment"]
    rows = [(name, scrubbed(str(value))) for name, value in settings.items()]
    return Section("Settings", tables=[Listing(["Setting", "Value"], rows)])


def _verdict_on_suite(suite: SuiteStatistics) -> str:
    test = suite.critical_difference(_LEVEL)
    best = str(test.ranks.index[0])
    claim = f"Over {test.blocks} problems, {best} has the best mean rank, {test.ranks.iloc[0]:.2f}"
    tied = next((group[1:] for group in test.groups if group[0] == best), [])
    if tied:
        return f"{claim}, but its lead over {', '.join(tied)} may be chance (Nemenyi's test)."
    return f"{claim}, clearly ahead of every other (Nemenyi's test, p < {_LEVEL})."


def _verdict_on_problem(rows: pd.DataFrame) -> str:
    ranked = rows.sort_values("mean_rank", kind="stable")
    best = ranked.iloc[0]
    others = ranked.iloc[1:]
    claim = f"On {best.problem}, {best.strategy} ranks first by {best.metric}"
    if others.empty:
        return f"{claim}."
    tied = others.strategy[~(others.p_holm < _LEVEL)]  # also where there was no test
    if not tied.empty:
        return f"{claim}, but its lead over {', '.join(tied)} may be chance."
    return f"{claim}, clearly ahead of every other (p < {_LEVEL})."


def _listing(table: pd.DataFrame) -> Listing:
    rows = [[as_cell(value) for value in row] for row in table.itertuples(index=False)]
    return Listing(list(table.columns), rows)
