"""The outcome of a comparison, as tables and as a picture."""

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from tabulate import tabulate
from torch import Tensor

from gpsample import registry
from gpsample.bench.comparison import ioh_format, statistics
from gpsample.bench.comparison.cells import STYLES, as_cell, check_style
from gpsample.bench.comparison.loading import load_runs
from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.run_tables import final_row, loss_by_budget, run_rows
from gpsample.bench.comparison.suite import Losses, SuiteStatistics
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.core import CPU, InputError, unknown
from gpsample.core.arrays import mean_and_error
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.io.tables import to_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAIR = ["problem", "strategy"]
_TIMING = ["seconds_per_step", "shared_by"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The runs that `compare` made, as tables, statistics and pictures.

    Attributes:
        record: The settings, seeds, versions and device.
        reused: How many of the runs were taken from the folder, and not made again.

    Examples:
        >>> result = gs.compare("branin", ["sobol", "random"], seeds=4, budget=10, initial=4)
        >>> medians = result.summary(["median", "p_holm"])
        >>> regret = result.finals.groupby("strategy").regret.mean()
    """

    record: dict[str, Any]
    _traces: dict[Pair, list[Trace]]
    reused: int = 0

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, superseded: bool = False) -> "Comparison":
        """Return every run in the folder `path`, whichever call or job made it.

        Args:
            superseded: Give instead the runs that were set aside when their problem or strategy
                changed. Each version of a pair then has a problem's label of its own.
        """
        record, traces = load_runs(Path(path), superseded)
        return cls(record, traces)

    # The runs

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per evaluation: problem, strategy, seed, evaluation, y, step, seconds, metrics."""
        frames = [run_rows(pair, run) for pair, runs in self._traces.items() for run in runs]
        table = pd.concat(frames, ignore_index=True)
        return table.astype({"step": int}) if "step" in table else table

    @cached_property
    def finals(self) -> pd.DataFrame:
        """A row per run: its last metrics, the samples it needed for the target, and any error.

        A target that was never reached needs infinitely many.
        """
        rows = [
            {"problem": problem, "strategy": strategy, **final_row(run, self._measure(problem))}
            for (problem, strategy), runs in self._traces.items()
            for run in runs
        ]
        table = pd.DataFrame(rows)
        last = [*_TIMING, "error"]
        return table[[*table.columns.drop(last), *last]]

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that an error cut short. They count as worst in every statistic."""
        return self.finals.loc[self.finals.error != "", [*_PAIR, "seed", "samples", "error"]]

    def samples(self, problem: str, strategy: str) -> list[Tensor]:
        """Return each seed's inputs [n, d], for the problem and the strategy of these labels."""
        if (problem, strategy) not in self._traces:
            pairs = [" ".join(pair) for pair in self._traces]
            raise unknown("pair", f"{problem} {strategy}", pairs)
        return [torch.tensor(run.x, device=CPU) for run in self._traces[problem, strategy]]

    # Statistics

    def tests(self) -> pd.DataFrame:
        """Return a row for Wilcoxon's test of each two strategies on each problem.

        It pairs the seeds that both have run. If there are none, `p` is NaN. `p_holm` is corrected
        for the number of tests.
        """
        rows = []
        for problem, losses in self._losses.items():
            for first, second in itertools.combinations(losses, 2):
                of_first, of_second = losses[[first, second]].dropna().to_numpy().T
                wins = int((of_first < of_second).sum())
                defeats = int((of_first > of_second).sum())
                p = statistics.paired_p(of_first, of_second)
                rows.append((problem, first, second, wins, defeats, p))
        table = pd.DataFrame(rows, columns=["problem", "first", "second", "wins", "losses", "p"])
        return table.assign(p_holm=statistics.holm(table.p.to_numpy(float)))

    def ranks(self) -> "pd.Series[float]":
        """Return each strategy's mean rank over all problems and seeds; 1 is best."""
        return statistics.mean_ranks(list(self._losses.values())).sort_values().rename("mean_rank")

    def summary(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """Return a table with a row per problem and strategy.

        `median`, `low` and `high` are the ranking metric's median and its 95% bootstrap interval.
        `p_holm` tests it against the strategy of the best `mean_rank`. Later columns are medians.
        `seconds_per_step` is that of the runs whose batches had the commonest size, `shared_by`.

        Args:
            columns: Those to keep after the problem and the strategy. They may also be `mean` and
                `std_error` of the ranking metric, or end so for another, as `best_mean` does.
        """
        p_holm = self.tests().set_index(["problem", "first", "second"]).p_holm.to_dict()
        ranks = {label: statistics.mean_ranks([table]) for label, table in self._losses.items()}
        rows = []
        for (problem, strategy), finals in self.finals.groupby(_PAIR, sort=False):
            leader = ranks[str(problem)].idxmin()
            p = p_holm.get((problem, strategy, leader), p_holm.get((problem, leader, strategy)))
            row = self._summary_row(
                finals,
                mean_rank=ranks[str(problem)][str(strategy)],
                p_holm=math.nan if p is None else p,
                with_means=columns is not None,
            )
            rows.append(row)
        table = pd.DataFrame(rows)
        return table if columns is None else _with_columns(table, columns)

    def table(self, style: str = "markdown", columns: Iterable[str] | None = None) -> str:
        """Return the `summary` with these `columns`, as "markdown", "latex", "text" or "csv"."""
        summary = self.summary(columns)
        if check_style(style) == "csv":
            return to_csv(summary)
        cells = [[as_cell(cell, style) for cell in row] for row in summary.itertuples(index=False)]
        return tabulate(cells, list(summary.columns), STYLES[style], disable_numparse=True) + "\n"

    def suite(self, metric: str | None = None) -> SuiteStatistics:
        """Return statistics over all the problems, of the ranking metric or of another.

        They count the seeds that every strategy has finished, which matters after an interruption.
        """
        strategies = list(dict.fromkeys(strategy for _, strategy in self._traces))
        all_runs = itertools.chain.from_iterable(self._traces.values())
        budget = max(run.whole_budgets.max(initial=0) for run in all_runs)
        losses = {}
        for problem in self._losses:
            paired = self._paired_runs(problem, strategies)
            if paired[0]:
                name, sign = self._metric_and_sign(problem, metric)
                values = [
                    [loss_by_budget(run, metric=name, sign=sign, budget=budget) for run in runs]
                    for runs in paired
                ]
                losses[problem] = Losses(name, sign, np.array(values))
        if not losses:
            raise InputError("No run has been finished by every strategy yet.")
        return SuiteStatistics(strategies, losses, along=self._axis_label)

    def to_ioh(self, path: str | os.PathLike[str]) -> None:
        """Write each run's ranking metric into a new folder, in IOHanalyzer's format."""
        if "cost" in self.runs:
            raise InputError(
                "IOHanalyzer counts evaluations, so it cannot take several fidelities."
            )
        measures = {problem: self._measure(problem) for problem in self._losses}
        ioh_format.write(Path(path), self._traces, measures)

    # Pictures

    def plot(self, metric: str | None = None, statistic: str = "median") -> "Figure":
        """Return a figure with a panel per problem, of each strategy's `metric` over the runs.

        It shows the median over the seeds, in a band of the quartiles. With `statistic="mean"` it
        is the mean, and one standard error to each side.
        """
        from gpsample.io import plots  # matplotlib is slow to import

        page, panels = plots.panels(len(self._losses))
        for axes, problem in zip(panels, self._losses, strict=True):
            self.draw(axes, problem=problem, metric=metric, statistic=statistic)
        return page

    def draw(
        self,
        axes: "Axes",
        problem: str | None = None,
        metric: str | None = None,
        statistic: str = "median",
    ) -> "Axes":
        """Draw the panel of one `problem`, by default the first, on `axes`, and return those."""
        from gpsample.io import plots

        if statistic not in ("median", "mean"):
            raise unknown("statistic", statistic, ["median", "mean"])
        metrics = list(self.runs.columns.drop([*_PAIR, "seed", "evaluation"]))
        if metric is not None and metric not in metrics:
            raise unknown("metric", metric, metrics)
        problem = problem or next(iter(self._losses))
        if problem not in self._losses:
            raise unknown("problem", problem, self._losses)

        measure = self._measure(problem)
        metric = metric or measure.name
        return plots.convergence(
            axes,
            self._curves(problem, metric),
            title=problem,
            metric=metric,
            allows_log=_allows_log(metric),
            target=measure.target if metric == measure.name else math.nan,
            along=self._axis_label,
            statistic=statistic,
        )

    def __repr__(self) -> str:
        return self.table("text")

    def _repr_html_(self) -> str:
        return self.summary().map(as_cell).to_html(index=False, border=0)

    @property
    def _axis_label(self) -> str:
        return "cost, in runs of the last level" if "cost" in self.runs else "evaluations"

    def _measure(self, problem: str) -> Measure:
        return Measure.read(self.record["measures"][problem])

    def _ranked_by(self, problem: str) -> tuple[str, int]:
        """Return the column of `finals` that ranks the runs on `problem`, and its sign."""
        measure = self._measure(problem)
        if self.record["settings"]["until_target"] == "True" and not math.isnan(measure.target):
            return "to_target", 1  # runs that end at the target differ in how soon they got there
        return measure.name, measure.sign

    def _metric_and_sign(self, problem: str, metric: str | None) -> tuple[str, int]:
        """Return the name of a `metric`, by default the ranking one, and 1 if lower is better."""
        measure = self._measure(problem)
        if metric is None or metric == measure.name:
            return measure.name, measure.sign
        measured: set[str] = set()
        for (label, _), runs in self._traces.items():
            if label == problem:
                measured.update(name for run in runs for name in run.columns)
        signs = self.record["signs"]
        if metric not in measured or metric not in signs:
            raise unknown(f"metric of {problem}", metric, sorted(measured & set(signs)))
        return metric, signs[metric]

    @cached_property
    def _losses(self) -> dict[str, pd.DataFrame]:
        """For each problem, a table of seeds by strategies in which lower is better."""
        tables = {}
        for problem, finals in self.finals.groupby("problem", sort=False):
            name, sign = self._ranked_by(str(problem))
            values = sign * finals.reindex(columns=[name])[name]
            loss = values.where(finals.error == "").fillna(math.inf)
            table = finals.assign(loss=loss).pivot(index="seed", columns="strategy", values="loss")
            tables[str(problem)] = table[finals.strategy.unique()]
        return tables

    def _summary_row(
        self, finals: pd.DataFrame, mean_rank: float, p_holm: float, with_means: bool
    ) -> dict[Any, Any]:
        """Return the row of the summary for the `finals` of one problem and one strategy."""
        problem, strategy = finals[_PAIR].iloc[0]
        name, sign = self._ranked_by(problem)
        values = sign * self._losses[problem][strategy].dropna().to_numpy()
        low, high = statistics.median_interval(values)
        row: dict[Any, Any] = {
            "problem": problem,
            "strategy": strategy,
            "seeds": len(finals),
            "metric": name,
            "median": np.median(values),
            "low": low,
            "high": high,
            "mean_rank": mean_rank,
            "p_holm": p_holm,
            "failed": int((finals.error != "").sum()),
        }
        if not math.isnan(self._measure(problem).target):
            row["reached"] = int(np.isfinite(finals.to_target).sum())

        metrics = _timed_alike(finals).drop(columns=[*_PAIR, "seed", "samples", "error"])
        metrics = metrics.dropna(axis=1, how="all")
        row |= metrics.median().to_dict()
        if with_means:
            row |= _mean_columns("", values)
            for metric in metrics:
                row |= _mean_columns(f"{metric}_", metrics[metric].to_numpy())
        return row

    def _paired_runs(self, problem: str, strategies: list[str]) -> list[list[Trace]]:
        """Return each strategy's runs on `problem`, for the seeds that all of them have."""
        by_seed = [
            {run.seed: run for run in self._traces.get((problem, strategy), ())}
            for strategy in strategies
        ]
        seeds = [seed for seed in by_seed[0] if all(seed in runs for runs in by_seed)]
        return [[runs[seed] for seed in seeds] for runs in by_seed]

    def _curves(self, problem: str, metric: str) -> dict[str, tuple[NDArray[Any], NDArray[Any]]]:
        """Return by strategy the evaluations [n] at which `metric` is known, and it [n, seeds]."""
        runs = self.runs[self.runs.problem == problem]
        if "cost" in runs:
            runs = runs.assign(evaluation=np.ceil(runs.cost.fillna(runs.evaluation) - ROUNDING))
        curves = {}
        for strategy, rows in runs.dropna(subset=metric).groupby("strategy", sort=False):
            table = rows.groupby(["evaluation", "seed"])[metric].last().unstack().ffill()
            curves[str(strategy)] = (table.index.to_numpy(), table.to_numpy())
        return curves


def _with_columns(summary: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    wanted = [columns] if isinstance(columns, str) else list(columns)
    for name in wanted:
        if name not in summary:
            raise unknown("column", name, summary.columns)
    return summary[list(dict.fromkeys(_PAIR + wanted))]


def _timed_alike(finals: pd.DataFrame) -> pd.DataFrame:
    """Return `finals`, with the times of only those runs whose batches had the commonest size."""
    commonest = finals.shared_by.mode()
    if commonest.empty:
        return finals
    times = finals[_TIMING].where(finals.shared_by == commonest.max())
    return finals.assign(seconds_per_step=times.seconds_per_step, shared_by=times.shared_by)


def _mean_columns(prefix: str, values: NDArray[Any]) -> dict[str, float]:
    mean, error = mean_and_error(values)
    return {f"{prefix}mean": float(mean), f"{prefix}std_error": float(error)}


def _allows_log(metric: str) -> bool:
    """Whether a log scale may suit a column of `runs`. A folder keeps no goal, so all are asked."""
    is_linear = any(metric in kind.linear for kind in registry.METRICS.values())
    return metric != "y" and not is_linear
