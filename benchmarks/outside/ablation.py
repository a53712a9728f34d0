"""What each rule of the defaults is worth: whole suites, with one rule at a time taken out."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import loky
import numpy as np
import pandas as pd

import gpsample as gs
from benchmarks.common import ONE_THREAD, markdown, rewrite, run_parts
from benchmarks.outside import suites
from benchmarks.outside.problems import trade_off
from benchmarks.outside.suites import WORK, Bench

Figures = dict[str, "pd.Series[float]"]  # each a value per run, in an order that pairs them

VALLEY = {
    "The local model": "basins:without=local-model",
    "Learning the valley's shape": "basins:without=metric",
    "Leaps beyond the trust region": "basins:without=leaps",
    "The larger std in the local EI": "basins:without=wider-std",
    "Preferring the better model": "basins:without=model-choice",
}
OPTIMUM = {
    "The other basins": "basins:without=bottoms",
    "The exploration GP": "basins:without=doubt",
    "The bound under noise": "basins:without=noise",
    "The centre": "basins:without=centre",
    "Preferring the better model": "basins:without=model-choice",
}
FRONT = {"The exploration GP": "ehvi:without=doubt"}
REGION = {
    "The std in filling": "cover:without=std",
    "The scouts": "cover:explore=0",
    "The parts' bottoms": "cover:without=bottoms",
    "Believing a survey": "cover:without=survey",
}
APPROXIMATION = {"The leave-one-out weights": "local-variance:without=weights"}


def _valley(bench: Bench) -> Figures:
    # BBOB's unimodal functions, but for the sphere and the slope, which every variant solves.
    valleys = gs.problems.suite("bbob", dim=5, functions="2+6-14").values()
    single, batched = (
        suites.with_logs(bench.ours(valleys, bench.default, 4, budget, batch=batch))
        for budget, batch in [(80, 1), (120, 10)]
    )
    return {"One at a time": single.log_regret, "In tens": batched.log_regret}


def _optimum(bench: Bench) -> Figures:
    settings = {"budget": bench.budget(100), "initial": 20, "seeds": bench.seeds(50)}
    hartmann = gs.compare("hartmann6", bench.default, until_target=True, **settings).finals
    return {
        "Basins missed": suites.basins(bench, alone=True)[0].lost.astype(float),
        "Noise": suites.noisy(bench, alone=True)[0].log_regret,
        "Hartmann6": np.isfinite(hartmann["f1%"]).astype(float),
    }


def _front(bench: Bench) -> Figures:
    problems = [trade_off("GMM"), trade_off("BraninCurrin"), trade_off("DTLZ2", 6, 3)]
    finals = (bench.ours([problem], bench.default, 10, 50) for problem in problems)
    return {
        own.problem.iloc[0]: 100 * own.hypervolume_gap / (own.hypervolume_gap + own.hypervolume)
        for own in finals
    }


def _region(bench: Bench) -> Figures:
    twelve, goal = suites.regions(bench, alone=True)[0], "near-min:0.5"
    sizes = {"budget": 61 if bench.quick else 301, "initial": 51, "seeds": bench.seeds(10)}
    result = gs.compare("hartmann6", bench.default, goal, **sizes)
    sizes = {"budget": 320 if bench.quick else 400, "initial": 300, "seeds": bench.seeds(10)}
    surveyed = gs.compare("hartmann3", bench.default, goal, **sizes).runs.query("step > 0")
    return {
        "F1": twelve.f1,
        "Share inside": twelve.share,
        "Hartmann6: F1": result.finals.f1,
        "Best value": result.runs.y.groupby(result.runs.seed).min(),
        "Inside, after a survey": surveyed.groupby("seed").y.agg(
            lambda y: (y < y.min() / 2).mean()
        ),
    }


def _approximation(bench: Bench) -> Figures:
    settings = {"initial": "lhs:10:corners=true", "seeds": bench.seeds(5)}
    settings |= {"goal": "approximate", "budget": bench.budget(75)}
    results = {size: gs.compare(f"peaks:{size}", bench.default, **settings) for size in (3, 8)}
    return {f"Peaks on ±{size}": result.finals.rmse for size, result in results.items()}


def _without(measure: Callable[[Bench], Figures], bench: Bench, strategy: str | None) -> Figures:
    with warnings.catch_warnings(action="ignore"):
        return measure(replace(bench, default=strategy))


def _change(without: "pd.Series[float]", whole: "pd.Series[float]") -> str:
    """The mean of the paired differences, and its standard error."""
    return f"{(without - whole).mean():+.3f} ± {(without - whole).sem():.3f}"


def _table(options: Namespace, measure: Callable[[Bench], Figures], rules: dict[str, str]) -> None:
    bench = Bench(WORK + options.first_seed, options.quick)
    with loky.ProcessPoolExecutor(loky.cpu_count(), env=ONE_THREAD) as pool:
        whole, *others = pool.map(partial(_without, measure, bench), [None, *rules.values()])
    rows = [["Taken out", *whole], ["Nothing", *(f"{own.mean():.3f}" for own in whole.values())]]
    for rule, figures in zip(rules, others, strict=True):
        rows.append([rule, *map(_change, figures.values(), whole.values())])
    print(text := markdown(rows).replace(" -", " −"), flush=True)
    if not options.quick:
        rewrite("outside.md", f"ablation{measure.__name__}", text)


def valley(options: Namespace) -> None:
    """The rules of the local search of `basins`."""
    _table(options, _valley, VALLEY)


def optimum(options: Namespace) -> None:
    """The rules of its global search."""
    _table(options, _optimum, OPTIMUM)


def front(options: Namespace) -> None:
    """The rules of `ehvi`."""
    _table(options, _front, FRONT)


def region(options: Namespace) -> None:
    """The rules of `cover`."""
    _table(options, _region, REGION)


def approximation(options: Namespace) -> None:
    """The one rule of `local-variance`."""
    _table(options, _approximation, APPROXIMATION)


if __name__ == "__main__":
    run_parts(__doc__, valley, optimum, front, region, approximation)
