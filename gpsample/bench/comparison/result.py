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

from gpsample.bench.comparison import ioh_format, statistics
from gpsample.bench.comparison.cells import STYLES, as_cell, check_style
from gpsample.bench.comparison.loading import load_runs
from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.problem_set import SIGNS
from gpsample.bench.comparison.suite import Losses, SuiteStatistics
from gpsample.bench.comparison.trace import Trace
from gpsample.core import InputError, unknown
from gpsample.core.arrays import mean_and_error
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.io.tables import to_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KEYS = ["problem", "strategy"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        record: The settings, seeds, versions and device.
        reused: How many of the runs were taken from the folder, and not made again.
    """

    record: dict[str, Any]
    traces: dict[tuple[str, str], list[Trace]]
    reused: int = 0

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, superseded: bool = False) -> "Comparison":
        """Every run in the folder `path`, whichever call or job made it.

        Args:
            superseded: Give instead the runs that were set aside when their problem or strategy
                changed. Each version of a pair then has a problem's label of its own.
        """
        record, traces = load_runs(Path(path), superseded)
        return cls(record, traces)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row per evaluation: problem, strategy, seed, evaluation, y, step, seconds, metrics."""
        frames = [
            pd.DataFrame(
                dict(zip(_KEYS, pair, strict=True))
                | {"seed": run.seed, "evaluation": np.arange(1, len(run.x) + 1), **run.columns}
            )
            for pair, runs in self.traces.items()
            for run in runs
        ]
        table = pd.concat(frames, ignore_index=True)
        return table.astype({"step": int}) if "step" in table else table

    @cached_property
    def finals(self) -> pd.DataFrame:
        """A row per run: its last metrics, the samples it needed for the target, and any error.

        A target that was never reached needs infinitely many.
        """
        rows = [
            {"problem": problem, "strategy": strategy, **_final(run, self._measure(problem))}
            for (problem, strategy), runs in self.traces.items()
            for run in runs
        ]
        table = pd.DataFrame(rows)
        last = ["seconds_per_step", "shared_by", "error"]
        return table[[*table.columns.drop(last), *last]]

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that an error cut short. They count as worst in every statistic."""
        return self.finals.loc[self.finals.error != "", [*_KEYS, "seed", "samples", "error"]]

    def samples(self, problem: str, strategy: str) -> list[Tensor]:
        """Each seed's inputs [n, d]."""
        if (problem, strategy) not in self.traces:
            raise unknown("pair", f"{problem} {strategy}", map(" ".join, self.traces))
        return [torch.tensor(run.x, device="cpu") for run in self.traces[problem, strategy]]

    def tests(self) -> pd.DataFrame:
        """Wilcoxon's test of each two strategies on each problem, corrected after Holm.

        It pairs the seeds that both have run. If there are none, p is NaN.
        """
        rows = []
        for problem, losses in self._losses.items():
            for first, second in itertools.combinations(losses, 2):
                a, b = losses[[first, second]].dropna().to_numpy().T
                counts = int((a < b).sum()), int((a > b).sum())
                rows.append((problem, first, second, *counts, statistics.paired_p(a, b)))
        table = pd.DataFrame(rows, columns=["problem", "first", "second", "wins", "losses", "p"])
        return table.assign(p_holm=statistics.holm(table.p.to_numpy(float)))

    def ranks(self) -> "pd.Series[float]":
        """Each strategy's mean rank over all problems and seeds; 1 is best."""
        return statistics.mean_ranks([*self._losses.values()]).sort_values().rename("mean_rank")

    def summary(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """A row per problem and strategy.

        `median`, `low` and `high` are the ranking metric's median and its 95% bootstrap interval.
        `p_holm` tests it against the strategy of the best `mean_rank`. Later columns are medians.
        `seconds_per_step` is that of the runs whose batches had the commonest size, `shared_by`.

        Args:
            columns: Those to keep after the problem and the strategy. They may also be `mean` and
                `std_error` of the ranking metric, or end so for another, as `best_mean` does.
        """
        tests, rows = self.tests().set_index(["problem", "first", "second"]).p_holm.to_dict(), []
        ranks_by_problem = {k: statistics.mean_ranks([v]) for k, v in self._losses.items()}
        for (problem, strategy), runs in self.finals.groupby(_KEYS, sort=False):
            measure, losses = self._measure(str(problem)), self._losses[str(problem)]
            ranks = ranks_by_problem[str(problem)]
            values = losses[strategy].dropna().to_numpy()
            name, sign = ("to_target", 1) if self._by_count(measure) else measure[:2]
            leader = ranks.idxmin()
            p = tests.get((problem, strategy, leader), tests.get((problem, leader, strategy)))
            row = {"problem": problem, "strategy": strategy, "seeds": len(runs), "metric": name}
            row["median"] = np.median(sign * values)
            row["low"], row["high"] = statistics.median_interval(sign * values)
            row |= {"mean_rank": ranks[str(strategy)], "p_holm": math.nan if p is None else p}
            row["failed"] = int((runs.error != "").sum())
            if not math.isnan(measure.target):
                row["reached"] = int(np.isfinite(runs.to_target).sum())
            others = _timed_alike(runs).drop(columns=[*_KEYS, "seed", "samples", "error"])
            others = others.dropna(axis=1, how="all")
            more: dict[Any, Any] = others.median().to_dict()
            for prefix, own in [("", sign * values), *((f"{k}_", others[k]) for k in others)]:
                more |= {} if columns is None else _moments(prefix, np.asarray(own))
            rows.append(row | more)
        table = pd.DataFrame(rows)
        if columns is None:
            return table
        wanted = [columns] if isinstance(columns, str) else [*columns]
        for name in (name for name in wanted if name not in table):
            raise unknown("column", name, table.columns)
        return table[[*dict.fromkeys([*_KEYS, *wanted])]]

    def table(self, style: str = "markdown", columns: Iterable[str] | None = None) -> str:
        """The `summary` with these `columns`, as "markdown", "latex", "text" or "csv"."""
        summary = self.summary(columns)
        if check_style(style) == "csv":
            return to_csv(summary)
        cells = [[as_cell(v, style) for v in row] for row in summary.itertuples(index=False)]
        return tabulate(cells, [*summary.columns], STYLES[style], disable_numparse=True) + "\n"

    def suite(self, metric: str | None = None) -> SuiteStatistics:
        """Statistics over all the problems, of the ranking metric or of another.

        They count the seeds that every strategy has finished, which matters after an interruption.
        """
        strategies = [*dict.fromkeys(strategy for _, strategy in self.traces)]
        every = (run.ticks.max(initial=0) for runs in self.traces.values() for run in runs)
        longest, losses = max(every), {}
        for problem in self._losses:
            runs = [{r.seed: r for r in self.traces.get((problem, s), ())} for s in strategies]
            if seeds := [seed for seed in runs[0] if all(seed in own for own in runs)]:
                name, sign = self._signed(problem, metric)
                values = [[_held(own[s], name, sign, longest) for s in seeds] for own in runs]
                losses[problem] = Losses(name, sign, np.array(values))
        if not losses:
            raise InputError("No run has been finished by every strategy yet.")
        return SuiteStatistics(strategies, losses, self._axis)

    def to_ioh(self, path: str | os.PathLike[str]) -> None:
        """Write each run's ranking metric into a new folder, in IOHanalyzer's format."""
        if "cost" in self.runs:
            raise InputError(
                "IOHanalyzer counts evaluations, so it cannot take several fidelities."
            )
        ioh_format.write(Path(path), self.traces, {p: self._measure(p) for p in self._losses})

    def plot(self, metric: str | None = None, statistic: str = "median") -> "Figure":
        """A panel per problem: each strategy's median of `metric`, in a band of its quartiles.

        With `statistic="mean"` it is the mean over the seeds, and one standard error to each side.
        """
        from gpsample.io import plots  # matplotlib is slow to import

        page, panels = plots.panels(len(self._losses))
        for axes, problem in zip(panels, self._losses, strict=True):
            self.draw(axes, problem, metric, statistic)
        return page

    def draw(
        self,
        axes: "Axes",
        problem: str | None = None,
        metric: str | None = None,
        statistic: str = "median",
    ) -> "Axes":
        """The panel of one `problem`, by default the first, on your own `axes`."""
        from gpsample.io import plots

        if statistic not in ("median", "mean"):
            raise unknown("statistic", statistic, ["median", "mean"])
        known = [*self.runs.columns.drop([*_KEYS, "seed", "evaluation"])]
        if metric is not None and metric not in known:
            raise unknown("metric", metric, known)
        if (problem := problem or next(iter(self._losses))) not in self._losses:
            raise unknown("problem", problem, self._losses)
        measure, runs, curves = self._measure(problem), self.runs[self.runs.problem == problem], {}
        name = metric or measure.name
        if "cost" in runs:
            runs = runs.assign(evaluation=np.ceil(runs.cost.fillna(runs.evaluation) - ROUNDING))
        for strategy, own in runs.dropna(subset=name).groupby("strategy", sort=False):
            table = own.groupby(["evaluation", "seed"])[name].last().unstack().ffill()
            curves[str(strategy)] = table.index.to_numpy(), table.to_numpy()
        target = measure.target if name == measure.name else math.nan
        return plots.convergence(axes, curves, problem, name, target, self._axis, statistic)

    def __repr__(self) -> str:
        return self.table("text")

    def _repr_html_(self) -> str:
        return self.summary().map(as_cell).to_html(index=False, border=0)

    @property
    def _axis(self) -> str:
        return "cost, in runs of the last level" if "cost" in self.runs else "evaluations"

    def _measure(self, problem: str) -> Measure:
        return Measure.read(self.record["measures"][problem])

    def _signed(self, problem: str, metric: str | None) -> tuple[str, int]:
        """The name of a metric of `problem`, and 1 if lower is better or −1 if higher is."""
        measure = self._measure(problem)
        if metric in (None, measure.name):
            return measure.name, measure.sign
        own = (run for (p, _), runs in self.traces.items() if p == problem for run in runs)
        signs = SIGNS | self.record.get("signs", {})
        signs |= {"best": -1 if "Maximize" in self.record["settings"]["goal"] else 1}
        if metric not in (known := {name for run in own for name in run.columns} & {*signs}):
            raise unknown(f"metric of {problem}", metric, sorted(known))
        return metric, signs[metric]

    def _by_count(self, measure: Measure) -> bool:
        """Runs that end at the target are ranked by how soon they got there."""
        return self.record["settings"]["until_target"] == "True" and not math.isnan(measure.target)

    @cached_property
    def _losses(self) -> dict[str, pd.DataFrame]:
        """For each problem, a table of seeds by strategies in which lower is better."""
        tables = {}
        for problem, runs in self.finals.groupby("problem", sort=False):
            measure = self._measure(str(problem))
            name, sign = ("to_target", 1) if self._by_count(measure) else measure[:2]
            values = sign * runs.reindex(columns=[name])[name]
            loss = values.where(runs.error == "").fillna(math.inf)
            table = runs.assign(loss=loss).pivot(index="seed", columns="strategy", values="loss")
            tables[str(problem)] = table[runs.strategy.unique()]
        return tables


def _timed_alike(finals: pd.DataFrame) -> pd.DataFrame:
    """`finals`, less the times of all runs but those whose batches had the commonest size."""
    if (sizes := finals.shared_by.mode()).empty:
        return finals
    times = finals[["seconds_per_step", "shared_by"]].where(finals.shared_by == sizes.max())
    return finals.assign(seconds_per_step=times.seconds_per_step, shared_by=times.shared_by)


def _moments(prefix: str, values: NDArray[Any]) -> dict[str, float]:
    mean, error = mean_and_error(values)
    return {f"{prefix}mean": float(mean), f"{prefix}std_error": float(error)}


def _held(run: Trace, metric: str, sign: int, length: int) -> NDArray[Any]:
    """The loss [length] as it was last measured; infinite before that, or if the run failed."""
    values = pd.Series(math.nan if run.error else run.columns.get(metric), run.ticks, float)
    latest = (sign * values).groupby(level=0).last()
    return latest.reindex(range(1, length + 1)).ffill().fillna(math.inf).to_numpy()


def _final(run: Trace, measure: Measure) -> dict[str, Any]:
    columns = dict(run.columns)
    step, seconds = columns.pop("step", np.zeros(0)), columns.pop("seconds", np.zeros(0))
    shared_by = columns.pop("shared_by", [math.nan])[0]  # not kept up to 0.3.0
    row: dict[str, Any] = {"seed": run.seed, "samples": len(run.x), "error": run.error}

    def needed(name: str, limit: float, sign: int = 1) -> float:
        rows = np.flatnonzero(sign * columns.get(name, np.zeros(0)) <= sign * limit)
        return float(run.spent[rows[0]]) if len(rows) else math.inf

    if not math.isnan(measure.target):
        row["to_target"] = needed(measure.name, measure.target, measure.sign)
    if len(columns.get("regret", ())):  # Sasena counts from the end of the initial design
        best, regret = columns["best"], columns["regret"]
        first = np.isfinite(regret).argmax()
        optimum = float(best[-1]) + float(regret[-1]) * (1 if best[-1] > best[first] else -1)
        size = abs(optimum) if abs(optimum) > 1e-12 else 1
        designed = run.spent[step == 0].max(initial=0)
        row["f1%"] = max(needed("regret", 0.01 * size) - designed, 0)
        row |= {"x1%": max(needed("box", 0.01) - designed, 0)} if "box" in columns else {}
    for name, values in columns.items():
        if name not in ("y", "box") and (measured := values[~np.isnan(values)]).size:
            row[name] = measured[-1]
    each = seconds[1:][np.diff(step) > 0]
    seconds_per_step = each.mean() if len(each) else math.nan
    return row | {"seconds_per_step": seconds_per_step, "shared_by": shared_by}
