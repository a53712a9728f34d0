"""What each rule of the defaults is worth: whole suites, with one rule at a time taken out."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import loky
import numpy as np
import pandas as pd

import gpsample as gs
from common import markdown, rewrite, run_parts
from outside import ONE_THREAD, WORK
from suites import optimisation, regions
from suites.suite import Split, Suite, shared_out

Figures = dict[str, str]
BASINS, VALLEY = (f"gpsample.strategies.optimum.{name}." for name in ("basins", "valley"))
QUADRATIC, COVER = "gpsample.models.quadratic.", "gpsample.strategies.region.cover."
NEVER = 10**9

OPTIMUM = {
    "The local model": {BASINS + "_MOST_INPUTS": 0},
    "Learning the valley's shape": {QUADRATIC + "_LEARNING": 0},
    "The local model's powers": {QUADRATIC + "_WARPS": ((1, 1),)},
    "Leaps beyond the trust region": {VALLEY + "_LEAP": 1},
    "The larger std in the local EI": {VALLEY + "_DOUBT": 1},
    "Preferring the better model": {VALLEY + "_FLATTERY": np.inf},
    "The other basins": {BASINS + "_EI_EVERY": 1},
    "The small initial design": {BASINS + "Basins.brief_start": False},
}
REGION = {
    "The std in filling": {COVER + "_STD_POWER": 0},
    "The scouts": {COVER + "floor": lambda _: 0},
    "The parts' bottoms": {COVER + "_DEEPEN_EVERY": NEVER},
}
APPROXIMATION = {
    "The leave-one-out weights": {"gpsample.strategies.approximation.local_variance._FLOOR": NEVER}
}


def _means(suite: Suite) -> "pd.Series[float]":
    """Of the default's figures."""
    ours = suite.entries[0]
    found = [row for runs in shared_out(suite.runs, ours, 1) for row in ours.solve(runs)]
    return pd.DataFrame(found).astype(float).mean()


def _optimum(split: Split) -> Figures:
    single, batched = (
        _means(replace(suite, runs=[run for run in suite.runs if _is_valley(run.problem)]))
        for suite in (optimisation.bbob(5, 80, 4, split), optimisation.batches(split))
    )
    settings = {"budget": split.budget(30), "initial": 10, "seeds": split.numbers(40)}
    runs = gs.compare(["mystery", "branin", "camelback"], until_target=True, **settings).finals
    settings |= {"budget": split.budget(100), "initial": 20}
    hartmann = gs.compare("hartmann6", until_target=True, **settings).finals
    return {
        "Valleys": f"{single.log_regret:.2f}",
        "In batches": f"{batched.log_regret:.2f}",
        "Iterations": f"{runs['f1%'].groupby(runs.problem).median().mean():.1f}",
        "Hartmann6": f"{np.isfinite(hartmann['f1%']).mean():.0%}",
    }


def _is_valley(problem: Any) -> bool:
    """BBOB's unimodal functions, but for the sphere and the slope, which every variant solves."""
    return problem.number == 2 or 6 <= problem.number <= 14


def _region(split: Split) -> Figures:
    twelve = _means(regions.regions(split))
    sizes = {"budget": 61 if split.quick else 301, "initial": 51, "seeds": split.numbers(10)}
    result = gs.compare("hartmann6", goal="near-min:0.5", **sizes)
    return {
        "F1": f"{twelve.f1:.3f}",
        "Share inside": f"{twelve.share:.2f}",
        "Hartmann6: F1": f"{result.finals.f1.mean():.3f}",
        "Seeds with both parts": f"{(result.finals.recall >= 0.95).sum()} of {len(result.finals)}",
        "Best value": f"{result.runs.y.groupby(result.runs.seed).min().mean():.3f}",
    }


def _approximation(split: Split) -> Figures:
    settings = {"target": 0.05, "initial": "lhs:10:corners=true", "until_target": True}
    settings |= {"goal": "approximate", "budget": split.budget(150), "seeds": split.numbers(5)}
    needed = {size: gs.compare(f"peaks:{size}", **settings).finals.to_target for size in (3, 8)}
    return {
        f"Samples for Peaks on ±{size}": f"{own.median():.0f}".replace("inf", "over 150")
        for size, own in needed.items()
    }


def _without(measure: Callable[[Split], Figures], split: Split, changes: dict[str, Any]) -> Figures:
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, value in changes.items():
            stack.enter_context(patch(name, value))
        return measure(split)


def _table(options: Namespace, measure: Callable[[Split], Figures], rules: dict[str, Any]) -> None:
    rules, split = {"Nothing": {}} | rules, Split(WORK + options.first_seed, options.quick)
    with loky.ProcessPoolExecutor(os.cpu_count(), env=ONE_THREAD) as pool:
        found = [*pool.map(partial(_without, measure, split), rules.values())]
    rows = [[rule, *figures.values()] for rule, figures in zip(rules, found, strict=True)]
    print(text := markdown([["Taken out", *found[0]], *rows]).replace(" -", " −"), flush=True)
    if not options.quick:
        rewrite("outside.md", f"ablation{measure.__name__}", text)


def optimum(options: Namespace) -> None:
    """The rules of `basins`."""
    _table(options, _optimum, OPTIMUM)


def region(options: Namespace) -> None:
    """The rules of `cover`."""
    _table(options, _region, REGION)


def approximation(options: Namespace) -> None:
    """The one rule of `local-variance`."""
    _table(options, _approximation, APPROXIMATION)


if __name__ == "__main__":
    run_parts(__doc__, optimum, region, approximation)
