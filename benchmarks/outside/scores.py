"""A suite's results as a table: means over problems, wins and losses, and the worst problem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Metric:
    """One figure of a run. Each problem's seeds are averaged first, and then the problems.

    Attributes:
        tie: Differences up to this are neither wins nor losses.
        sign: 1 if lower is better, and −1 if higher is.
        over: An entry that the figure is a ratio to. Means are then geometric, and `tie` a share.
        each: Print every problem's median over its seeds, and no mean.
    """

    column: str
    label: str
    tie: float = 0
    sign: int = 1
    over: str | None = None
    each: bool = False

    def by_problem(self, results: pd.DataFrame) -> pd.DataFrame:
        """Problems by entries; the logarithm, if the figure is a ratio."""
        values = results[self.column] if self.over is None else np.log(results[self.column])
        groups = values.groupby([results.problem, results.strategy])
        table = (groups.median() if self.each else groups.mean()).unstack()
        table = table.loc[results.problem.unique(), results.strategy.unique()]
        return table if self.over is None else table.sub(table.get(self.over, np.nan), axis=0)

    def mean(self, values: pd.Series) -> str:
        """The mean over problems, and its standard error."""
        mean, error = values.mean(), values.sem()
        if self.over is not None:
            mean, error = np.exp(mean), np.exp(mean) * error
        return self.shown(mean, plain=True) + (f" ± {error:.2f}" if error > 0 else "")

    def shown(self, value: float, plain: bool = False) -> str:
        """One problem's figure."""
        value = value if plain or self.over is None else np.exp(value)
        places = 4 if self.each and 0 < abs(value) < 0.01 else 2
        if np.isnan(value):
            return ""
        return "none" if np.isinf(value) else f"{value:.{places}f}".replace("-", "−")


def tables(results: pd.DataFrame, metrics: list[Metric]) -> Iterator[list[list[str]]]:
    """The suite's means, and then a table for each metric that is shown by problem."""
    yield [*_means(results, [metric for metric in metrics if not metric.each])]
    for metric in (metric for metric in metrics if metric.each):
        table = metric.by_problem(results)
        rows = ([name, *map(metric.shown, row)] for name, row in table.iterrows())
        yield [[metric.label, *table.columns], *rows]


def _means(results: pd.DataFrame, metrics: list[Metric]) -> Iterator[list[str]]:
    """The first metric decides the wins, which are those of the first entry over each other."""
    found = [metric.by_problem(results) for metric in metrics]
    main, ours = metrics[0], found[0].iloc[:, 0]
    labels = [metric.label for metric in metrics]
    yield ["", *labels, "Ours against it", "Wins, ties, losses", "Our worst problem"]
    for name, theirs in found[0].dropna(axis=1, how="all").items():
        means = [metric.mean(table[name]) for metric, table in zip(metrics, found, strict=True)]
        if name == ours.name:
            yield [f"**{name}**", *means, "", "", ""]
            continue
        lag = main.sign * (ours - theirs)
        wins, losses, worst = (lag < -main.tie).sum(), (lag > main.tie).sum(), lag.idxmax()
        yield [
            str(name),
            *means,
            "× " * (main.over is not None) + main.mean(ours - theirs),
            f"{wins}, {len(lag) - wins - losses}, {losses}",
            f"{worst}: {main.shown(ours[worst])} against {main.shown(theirs[worst])}",
        ]
