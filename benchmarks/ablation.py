"""What each rule of the defaults is worth: whole suites, with one rule at a time taken out."""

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

Figures = dict[str, "pd.Series[float]"]  # each a value per run, in an order that pairs them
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
}
REGION = {
    "The std in filling": {COVER + "_STD_POWER": 0},
    "The scouts": {COVER + "floor": lambda _: 0},
    "The parts' bottoms": {COVER + "_DEEPEN_EVERY": NEVER},
    "Believing a survey": {"gpsample.strategies.region.scouting._SURVEYED": NEVER},
}
APPROXIMATION = {
    "The leave-one-out weights": {"gpsample.strategies.approximation.local_variance._FLOOR": NEVER}
}


def _runs(suite: Suite) -> pd.DataFrame:
    """The default's figures, in a row per run."""
    ours = suite.entries[0]
    found = [row for runs in shared_out(suite.runs, ours, 1) for row in ours.solve(runs)]
    return pd.DataFrame(found).astype(float)


def _optimum(split: Split) -> Figures:
    single, batched = (
        _runs(replace(suite, runs=[run for run in suite.runs if _is_valley(run.problem)]))
        for suite in (optimisation.bbob(5, 80, 8, split), optimisation.batches(split, 8))
    )
    settings = {"budget": split.budget(100), "initial": 20, "seeds": split.numbers(100)}
    hartmann = gs.compare("hartmann6", until_target=True, **settings).finals
    return {
        "Valleys": single.log_regret,
        "In batches": batched.log_regret,
        "Noise": _runs(optimisation.noisy(split)).log_regret,
        "Hartmann6": np.isfinite(hartmann["f1%"]).astype(float),
    }


def _is_valley(problem: Any) -> bool:
    """BBOB's unimodal functions, but for the sphere and the slope, which every variant solves."""
    return problem.number == 2 or 6 <= problem.number <= 14


def _region(split: Split) -> Figures:
    twelve, goal = _runs(regions.regions(split)), "near-min:0.5"
    sizes = {"budget": 61 if split.quick else 301, "initial": 51, "seeds": split.numbers(10)}
    result = gs.compare("hartmann6", goal=goal, **sizes)
    sizes = {"budget": 320 if split.quick else 400, "initial": 300, "seeds": split.numbers(10)}
    surveyed = gs.compare("hartmann3", goal=goal, **sizes).runs.query("step > 0")
    return {
        "F1": twelve.f1,
        "Share inside": twelve.share,
        "Hartmann6: F1": result.finals.f1,
        "Best value": result.runs.y.groupby(result.runs.seed).min(),
        "Inside, after a survey": surveyed.groupby("seed").y.agg(
            lambda y: (y < y.min() / 2).mean()
        ),
    }


def _approximation(split: Split) -> Figures:
    settings = {"initial": "lhs:10:corners=true", "seeds": split.numbers(5)}
    settings |= {"goal": "approximate", "budget": split.budget(75)}
    return {
        f"Peaks on ±{size}": gs.compare(f"peaks:{size}", **settings).finals.rmse for size in (3, 8)
    }


def _without(measure: Callable[[Split], Figures], split: Split, changes: dict[str, Any]) -> Figures:
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, value in changes.items():
            stack.enter_context(patch(name, value))
        return measure(split)


def _change(without: "pd.Series[float]", whole: "pd.Series[float]") -> str:
    """The mean of the paired differences, and its standard error."""
    return f"{(without - whole).mean():+.3f} ± {(without - whole).sem():.3f}"


def _table(options: Namespace, measure: Callable[[Split], Figures], rules: dict[str, Any]) -> None:
    split = Split(WORK + options.first_seed, options.quick)
    with loky.ProcessPoolExecutor(loky.cpu_count(), env=ONE_THREAD) as pool:
        whole, *others = pool.map(partial(_without, measure, split), [{}, *rules.values()])
    rows = [["Taken out", *whole], ["Nothing", *(f"{own.mean():.3f}" for own in whole.values())]]
    for rule, figures in zip(rules, others, strict=True):
        rows.append([rule, *map(_change, figures.values(), whole.values())])
    print(text := markdown(rows).replace(" -", " −"), flush=True)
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
