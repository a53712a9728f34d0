"""Statistics over all the problems of a comparison, whose values need share no scale."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy  # which imports `stats` on first use

from gpsample.bench.comparison import statistics
from gpsample.bench.comparison.cells import paper_table
from gpsample.bench.comparison.statistics import Array
from gpsample.core import InputError, options, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TARGETS = 51  # for each problem
_REGRET_TARGETS = np.logspace(2, -8, _TARGETS)  # the targets of Hansen et al. (2021)


class Losses(NamedTuple):
    """One problem's runs. A failed run is at infinity throughout."""

    metric: str
    sign: int  # the metric is this times the loss
    values: Array  # [strategies, seeds, evaluations]


class CriticalDifference(NamedTuple):
    """Friedman's test of whether the strategies differ, and Nemenyi's of which do (Demšar 2006).

    Attributes:
        ranks: The mean ranks, best first.
        difference: Two of those that are further apart than this differ significantly.
        p: That of Friedman's test.
        blocks: How many rankings went into the means.
    """

    ranks: "pd.Series[float]"
    difference: float
    p: float
    blocks: int

    @property
    def groups(self) -> list[list[str]]:
        """The largest sets of two or more strategies that the test cannot tell apart."""
        ranks = self.ranks.to_numpy()
        ends = np.searchsorted(ranks, ranks + self.difference, "right")
        # A group that ends where the one before it does lies within that one.
        starts = np.flatnonzero(np.diff(ends, prepend=0))
        groups = [list(self.ranks.index[start : ends[start]]) for start in starts]
        return [group for group in groups if len(group) > 1]


@dataclass(frozen=True, eq=False, repr=False)
class SuiteStatistics:
    """What `Comparison.suite` returns. Tables over time have a row per evaluation."""

    strategies: list[str]
    losses: dict[str, Losses]
    along: str = "evaluations"  # with a fidelity, tables over time count cost

    def targets_reached(self, targets: Iterable[float] | None = None) -> pd.DataFrame:
        """Return the share of all problems, seeds and `targets` that each strategy has reached.

        The table has a row for each evaluation and a column for each strategy. By default a regret
        has 51 targets from 100 to 1e-8, at even ratios. Any other metric has 51 quantiles of the
        values that all the runs on a problem passed through.
        """
        given = None if targets is None else _read_targets(targets)
        shares = []
        for metric, sign, values in self.losses.values():
            levels = np.sort(_default_targets(metric, values) if given is None else sign * given)
            missed = np.searchsorted(levels, values)
            shares.append(1 - missed.mean(1) / len(levels))
        return self._over_time(shares)

    def ranks_over_time(self) -> pd.DataFrame:
        """Return the mean rank over problems and seeds, by evaluation and strategy; 1 is best."""
        ranks = [scipy.stats.rankdata(losses.values, axis=0) for losses in self.losses.values()]
        return self._over_time([by_seed.mean(1) for by_seed in ranks])

    def medians(self) -> pd.DataFrame:
        """Return the metric's median over the seeds at the end, by problem and strategy."""
        rows = {
            problem: losses.sign * np.median(losses.values[..., -1], 1)
            for problem, losses in self.losses.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=self.strategies)
        return table.rename_axis("problem")

    def critical_difference(self, level: float = 0.05, over: str = "auto") -> CriticalDifference:
        """Return the mean ranks at the end, and the least gap between two that is significant.

        Args:
            level: The significance level of that gap.
            over: "problems" ranks each problem's medians, which speaks of problems like these.
                "runs" ranks each seed of each, which speaks of these very problems. "auto" is the
                first, unless there is only one problem.
        """
        kinds = ("auto", "problems", "runs")
        if over not in kinds:
            raise unknown("thing to rank over", over, kinds)
        options.probability(level, "level")
        if len(self.strategies) < 2:
            raise InputError("A critical difference needs at least two strategies.")
        ranks = self._ranks(over)
        means = pd.Series(ranks.mean(0), self.strategies, name="mean_rank")
        return CriticalDifference(
            ranks=means.sort_values(kind="stable"),
            difference=statistics.nemenyi(blocks=len(ranks), count=len(means), level=level),
            p=statistics.friedman_p(ranks),
            blocks=len(ranks),
        )

    def table(self, style: str = "markdown") -> str:
        """Return the `medians` and the mean ranks as text, with the best of each row marked.

        Args:
            style: "markdown", "latex", "text" or "csv".
        """
        mean_ranks = self._ranks("auto").mean(0)
        last_row = pd.DataFrame([mean_ranks], index=["Mean rank"], columns=self.strategies)
        table = pd.concat([self.medians(), last_row]).rename_axis("Problem")
        signs = [losses.sign for losses in self.losses.values()]
        return paper_table(table, signs=[*signs, 1], style=style)

    def plot(self) -> "Figure":
        """Return a figure of the targets reached, the ranks over time and the critical difference.

        It is as wide as a paper's page.
        """
        from gpsample.io import plots  # matplotlib is slow to import

        page, (targets, ranks, diagram) = plots.paper_page(len(self.strategies))
        self.draw_targets(targets)
        self.draw_ranks(ranks)
        self.draw_critical_difference(diagram)
        return plots.share_legend(page)

    def draw_targets(self, axes: "Axes", targets: Iterable[float] | None = None) -> "Axes":
        """Draw `targets_reached` on your own `axes`, and return those."""
        return self._draw(axes, self.targets_reached(targets), label="share of targets reached")

    def draw_ranks(self, axes: "Axes") -> "Axes":
        """Draw `ranks_over_time` on your own `axes`, with the best at the top, and return those."""
        axes.invert_yaxis()
        return self._draw(axes, self.ranks_over_time(), label="mean rank")

    def draw_critical_difference(
        self, axes: "Axes", level: float = 0.05, over: str = "auto"
    ) -> "Axes":
        """Draw Demšar's diagram on your own `axes`, and return those.

        A bar joins strategies that may be equally good. `critical_difference` has the arguments.
        """
        from gpsample.io import plots

        test = self.critical_difference(level, over)
        ranks = dict(zip(self.strategies, test.ranks[self.strategies], strict=True))
        return plots.critical_difference(axes, ranks, test.groups, test.difference)

    def __repr__(self) -> str:
        return self.table("text")

    def _ranks(self, over: str) -> Array:
        """Return the strategies' ranks [blocks, strategies] at the end of the runs."""
        finals = [losses.values[..., -1].T for losses in self.losses.values()]
        if over == "problems" or (over == "auto" and len(finals) > 1):
            finals = [np.median(by_seed, 0, keepdims=True) for by_seed in finals]
        return scipy.stats.rankdata(np.concatenate(finals), axis=1)

    def _over_time(self, by_problem: list[Array]) -> pd.DataFrame:
        """Return the mean of the problems' arrays [strategies, evaluations], as a table."""
        means = np.mean(by_problem, 0).T
        index = pd.RangeIndex(1, len(means) + 1, name="evaluation")
        return pd.DataFrame(means, index=index, columns=self.strategies)

    def _draw(self, axes: "Axes", table: pd.DataFrame, label: str) -> "Axes":
        from gpsample.io import plots

        curves = {str(name): values.to_numpy() for name, values in table.items()}
        return plots.over_time(axes, table.index.to_numpy(), curves, label, self.along)


def _default_targets(metric: str, values: Array) -> Array:
    """Return the losses [51] that count as targets, for one problem's `values` of a `metric`."""
    finite = values[np.isfinite(values)]
    if metric in ("regret", "recommended_regret") or not finite.size:
        return _REGRET_TARGETS
    return np.quantile(finite, np.linspace(0, 1, _TARGETS))


def _read_targets(targets: Iterable[float]) -> Array:
    listed = list(targets) if isinstance(targets, Iterable) else [targets]
    if not listed:
        raise InputError("targets must hold at least one value.")
    return np.array([options.real(target, "A target") for target in listed])
