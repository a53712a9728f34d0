"""Medians, ranks and paired tests over seeds. An infinite value is a run that never got there."""

from typing import Any

import numpy as np
import scipy  # which imports `stats` on first use
from numpy.typing import NDArray

Array = NDArray[Any]
_RESAMPLES = 2000


def median_interval(values: Array) -> tuple[float, float]:
    """The 95% percentile-bootstrap interval of the median of `values` [s]."""
    rows = np.random.default_rng(0).integers(len(values), size=(_RESAMPLES, len(values)))
    medians = np.median(values[rows], -1)
    low, high = np.quantile(medians, [0.025, 0.975], method="nearest")
    return float(low), float(high)


def paired_p(first: Array, second: Array) -> float:
    """The two-sided p-value of Wilcoxon's signed-rank test. Ties are left out."""
    differ = first != second
    differences = first[differ] - second[differ]
    if len(differences) == 0:
        return 1.0
    ranks = scipy.stats.rankdata(np.abs(differences))  # infinity gets a rank too
    return float(scipy.stats.wilcoxon(np.sign(differences) * ranks).pvalue)


def holm(p: Array) -> Array:
    """The p-values [t] corrected for there being t tests (Holm 1979)."""
    order, corrected = np.argsort(p), np.empty(len(p))
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return corrected


def friedman_p(ranks: Array) -> float:
    """The p-value of Friedman's test on `ranks` [blocks, k], with ties. SciPy's refuses k = 2."""
    blocks, count = ranks.shape
    centred = ranks - (count + 1) / 2
    if not centred.any():
        return 1.0
    statistic = (count - 1) * blocks * np.mean(centred.mean(0) ** 2) / np.mean(centred**2)
    return float(scipy.stats.chi2.sf(statistic, count - 1))


def nemenyi(blocks: int, count: int, level: float) -> float:
    """The least significant gap between two of `count` mean ranks."""
    std = np.sqrt(count * (count + 1) / (12 * blocks))
    return float(scipy.stats.studentized_range.isf(level, count, np.inf) * std)
