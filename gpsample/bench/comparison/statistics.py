"""Medians, ranks and paired tests over seeds. An infinite value is a run that never got there."""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which imports `stats` on first use
from numpy.typing import NDArray

Array = NDArray[Any]
_RESAMPLES = 2000


def median_interval(values: Array) -> tuple[float, float]:
    """Return the ends of the 95% percentile-bootstrap interval of the median of `values` [s]."""
    if len(values) == 1:  # which SciPy refuses
        return float(values[0]), float(values[0])
    # SciPy's own interval interpolates, so beside an infinite median it is NaN, with a warning.
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        bootstrap = scipy.stats.bootstrap(
            (values,),
            np.median,
            n_resamples=_RESAMPLES,
            method="percentile",
            random_state=np.random.default_rng(0),
        )
    low, high = np.quantile(bootstrap.bootstrap_distribution, [0.025, 0.975], method="nearest")
    return float(low), float(high)


def paired_p(first: Array, second: Array) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test on two samples [s].

    Ties are left out. It is NaN if there are no pairs.
    """
    if len(first) == 0:
        return math.nan
    differ = first != second
    differences = first[differ] - second[differ]
    if len(differences) == 0:
        return 1.0
    ranks = scipy.stats.rankdata(np.abs(differences))  # infinity gets a rank too
    return float(scipy.stats.wilcoxon(np.sign(differences) * ranks).pvalue)


def holm(p: Array) -> Array:
    """Return the p-values [t] corrected for there being t tests (Holm 1979). NaN is no test."""
    count = int(np.isfinite(p).sum())
    order = np.argsort(p)[:count]
    corrected = np.full(len(p), math.nan)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1)).clip(max=1)
    return corrected


def mean_ranks(tables: list[pd.DataFrame]) -> "pd.Series[float]":
    """Return each strategy's mean rank in some `tables` of losses; 1 is best.

    A table has a row for each seed and a column for each strategy, with NaN for no run. A rank is
    1 plus the chance of losing to each other strategy. That is the usual mean rank if all have run
    every seed, and otherwise gives no credit for a seed that only one has run.
    """
    names = list(dict.fromkeys(name for table in tables for name in table))
    ranks = dict.fromkeys(names, 1.0)
    for first, second in itertools.combinations(names, 2):
        defeats = [
            _defeats(table[first].to_numpy(), table[second].to_numpy())
            for table in tables
            if first in table and second in table
        ]
        chance = np.concatenate(defeats).mean() if defeats else 0.5
        ranks[first] += chance
        ranks[second] += 1 - chance
    return pd.Series(ranks).round(12).rename_axis("strategy")


def _defeats(first: Array, second: Array) -> Array:
    """Return for each seed that both have run 1 if the `first` loss is higher, and ½ for a tie.

    If they share no seed, each run of the first is set against all those of the second.
    """
    shared = ~np.isnan(first) & ~np.isnan(second)
    if shared.any():
        first = first[shared, None]
        second = second[shared, None]
    else:
        first = first[~np.isnan(first), None]
        second = second[~np.isnan(second)]
    return ((first > second) + 0.5 * (first == second)).mean(-1)


def friedman_p(ranks: Array) -> float:
    """Return the p-value of Friedman's test on `ranks` [blocks, k], which may have ties.

    SciPy's test refuses k = 2.
    """
    blocks, count = ranks.shape
    centred = ranks - (count + 1) / 2
    if not centred.any():
        return 1.0
    statistic = (count - 1) * blocks * np.mean(centred.mean(0) ** 2) / np.mean(centred**2)
    return float(scipy.stats.chi2.sf(statistic, count - 1))


def nemenyi(blocks: int, count: int, level: float) -> float:
    """Return the least gap between two of `count` mean ranks that is significant at `level`."""
    std = np.sqrt(count * (count + 1) / (12 * blocks))
    return float(scipy.stats.studentized_range.isf(level, count, np.inf) * std)
