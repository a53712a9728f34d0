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

_LEVELS = 51
_REGRETS = np.logspace(2, -8, _LEVELS)  # the targets of Hansen et al. (2021)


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
        widest = np.flatnonzero(np.diff(ends, prepend=0))
        return [[*self.ranks.index[i : ends[i]]] for i in widest if ends[i] > i + 1]


@dataclass(frozen=True, eq=False, repr=False)
class SuiteStatistics:
    """What `Comparison.suite` returns. Tables over time have a row per evaluation."""

    strategies: list[str]
    losses: dict[str, Losses]
    along: str = "evaluations"  # with a fidelity, tables over time count cost

    def targets_reached(self, targets: Iterable[float] | None = None) -> pd.DataFrame:
        """The share of all problems, seeds and `targets` at which each strategy is.

        A regret has 51 targets from 100 to 1e-8, at even ratios. Any other metric has 51 quantiles
        of the values that all the runs on a problem passed through.
        """
        given = None if targets is None else _read_targets(targets)
        shares = []
        for metric, sign, values in self.losses.values():
            levels = np.sort(_levels(metric, values) if given is None else sign * given)
            shares.append(1 - np.searchsorted(levels, values).mean(1) / len(levels))
        return self._over_time(shares)

    def ranks_over_time(self) -> pd.DataFrame:
        """Each strategy's mean rank over all problems and seeds; 1 is best."""
        ranks = [scipy.stats.rankdata(own.values, axis=0).mean(1) for own in self.losses.values()]
        return self._over_time(ranks)

    def medians(self) -> pd.DataFrame:
        """Problems by strategies: the median over the seeds, at the end."""
        rows = {k: own.sign * np.median(own.values[..., -1], 1) for k, own in self.losses.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=self.strategies).rename_axis("problem")

    def critical_difference(self, level: float = 0.05, over: str = "auto") -> CriticalDifference:
        """The mean ranks at the end, and the least gap between two that is significant at `level`.

        Args:
            over: "problems" ranks each problem's medians, which speaks of problems like these.
                "runs" ranks each seed of each, which speaks of these very problems. "auto" is the
                first, unless there is only one problem.
        """
        if over not in (kinds := ("auto", "problems", "runs")):
            raise unknown("thing to rank over", over, kinds)
        options.probability(level, "level")
        if len(self.strategies) < 2:
            raise InputError("A critical difference needs at least two strategies.")
        ranks = self._ranks(over)
        means = pd.Series(ranks.mean(0), self.strategies, name="mean_rank")
        gap, p = statistics.nemenyi(len(ranks), len(means), level), statistics.friedman_p(ranks)
        return CriticalDifference(means.sort_values(kind="stable"), gap, p, len(ranks))

    def table(self, style: str = "markdown") -> str:
        """The `medians` and mean ranks as "markdown", "latex", "text" or "csv", the best marked."""
        table = self.medians()
        ranks = pd.DataFrame([self._ranks("auto").mean(0)], ["Mean rank"], self.strategies)
        signs = [*(own.sign for own in self.losses.values()), 1]
        return paper_table(pd.concat([table, ranks]).rename_axis("Problem"), signs, style)

    def plot(self) -> "Figure":
        """Targets reached, ranks over time and the critical difference, to span a paper's page."""
        from gpsample.io import plots  # matplotlib is slow to import

        page, (targets, ranks, diagram) = plots.paper_page(len(self.strategies))
        self.draw_targets(targets)
        self.draw_ranks(ranks)
        self.draw_critical_difference(diagram)
        return plots.share_legend(page)

    def draw_targets(self, axes: "Axes", targets: Iterable[float] | None = None) -> "Axes":
        """`targets_reached`, on your own `axes`."""
        return _draw(axes, self.targets_reached(targets), "share of targets reached", self.along)

    def draw_ranks(self, axes: "Axes") -> "Axes":
        """`ranks_over_time`, on your own `axes`, with the best at the top."""
        axes.invert_yaxis()
        return _draw(axes, self.ranks_over_time(), "mean rank", self.along)

    def draw_critical_difference(
        self, axes: "Axes", level: float = 0.05, over: str = "auto"
    ) -> "Axes":
        """Demšar's diagram, on your own `axes`. A bar joins strategies that may be equally good."""
        from gpsample.io import plots

        found = self.critical_difference(level, over)
        ranks = dict(zip(self.strategies, found.ranks[self.strategies], strict=True))
        return plots.critical_difference(axes, ranks, found.groups, found.difference)

    def __repr__(self) -> str:
        return self.table("text")

    def _ranks(self, over: str) -> Array:
        """The strategies' ranks [blocks, strategies] at the end of the runs."""
        finals = [own.values[..., -1].T for own in self.losses.values()]
        if over == "problems" or (over == "auto" and len(finals) > 1):
            finals = [np.median(own, 0, keepdims=True) for own in finals]
        return scipy.stats.rankdata(np.concatenate(finals), axis=1)

    def _over_time(self, by_problem: list[Array]) -> pd.DataFrame:
        means = np.mean(by_problem, 0).T
        index = pd.RangeIndex(1, len(means) + 1, name="evaluation")
        return pd.DataFrame(means, index, self.strategies)


def _levels(metric: str, values: Array) -> Array:
    finite = values[np.isfinite(values)]
    if metric in ("regret", "recommended_regret") or not finite.size:
        return _REGRETS
    return np.quantile(finite, np.linspace(0, 1, _LEVELS))


def _read_targets(targets: Iterable[float]) -> Array:
    listed = [*targets] if isinstance(targets, Iterable) else [targets]
    if not listed:
        raise InputError("targets must hold at least one value.")
    return np.array([options.real(target, "A target") for target in listed])


def _draw(axes: "Axes", table: pd.DataFrame, label: str, along: str) -> "Axes":
    from gpsample.io import plots

    curves = {str(name): values.to_numpy() for name, values in table.items()}
    return plots.over_time(axes, table.index.to_numpy(), curves, label, along)
