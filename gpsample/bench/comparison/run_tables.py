"""What one run gives to a comparison's tables."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.regret import BOX, sasena_counts
from gpsample.bench.comparison.trace import Pair, Trace

_WITHOUT_FINAL_VALUE = ("y", "step", "seconds", "shared_by", BOX)


def run_rows(pair: Pair, run: Trace) -> pd.DataFrame:
    """Return a row for each evaluation of `run`."""
    problem, strategy = pair
    labels = {"problem": problem, "strategy": strategy, "seed": run.seed}
    return pd.DataFrame({**labels, "evaluation": np.arange(1, len(run.x) + 1), **run.columns})


def final_row(run: Trace, measure: Measure) -> dict[str, Any]:
    """Return by name the run's last metrics, what it spent to reach the target, and its time."""
    row: dict[str, Any] = {"seed": run.seed, "samples": len(run.x), "error": run.error}
    if not math.isnan(measure.target):
        row["to_target"] = run.cost_to_reach(measure.name, measure.target, measure.sign)
    row |= sasena_counts(run)
    for name, values in run.columns.items():
        measured = values[~np.isnan(values)]
        if name not in _WITHOUT_FINAL_VALUE and measured.size:
            row[name] = measured[-1]
    row["seconds_per_step"] = _seconds_per_step(run)
    row["shared_by"] = run.columns.get("shared_by", [math.nan])[0]  # not kept up to 0.3.0
    return row


def loss_by_budget(run: Trace, metric: str, sign: int, budget: int) -> NDArray[Any]:
    """Return `sign` · `metric` [budget], as it was last measured within each whole budget.

    It is infinite before the first measurement, and throughout if the run failed.
    """
    measured = math.nan if run.error else run.columns.get(metric)
    losses = sign * pd.Series(measured, index=run.whole_budgets, dtype=float)
    latest = losses.groupby(level=0).last()
    return latest.reindex(range(1, budget + 1)).ffill().fillna(math.inf).to_numpy()


def _seconds_per_step(run: Trace) -> float:
    """Return the mean time of the steps after the first. Each point of a step has that time."""
    step = run.columns.get("step", np.zeros(0))
    seconds = run.columns.get("seconds", np.zeros(0))
    of_steps = seconds[1:][np.diff(step) > 0]
    return of_steps.mean() if len(of_steps) else math.nan
