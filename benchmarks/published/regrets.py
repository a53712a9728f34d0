"""`turbo`, `vanilla`, `baxus` and `saasbo` beside loops of BoTorch's parts, on two problems each.

The regrets should not differ significantly, and a seed of ours should take at most a fiftieth of
the time. BoTorch's runs take about 40 minutes, and are kept in runs/peers.
"""

import argparse
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

import gpsample as gs
from benchmarks.common import STORE, arguments, one_thread, seeds, show
from benchmarks.peers import published

_LEAST_SPEEDUP = 50
_SIGNIFICANCE = 0.05
_OUR_SEEDS = 32


class Trial(NamedTuple):
    """The `loop` of a method, which runs so many `seeds` of the `problems`."""

    loop: Any
    problems: tuple[str, str]
    seeds: int
    initial: int
    budget: int
    batch: int = 1


TRIALS = {
    "turbo": Trial(published.Turbo, ("ackley:dim=16", "hartmann6:embed=25"), 10, 30, 200, batch=10),
    "vanilla": Trial(
        published.Vanilla, ("hartmann6:embed=25", "levy:dim=4:embed=25:shift=true"), 10, 30, 60
    ),
    "baxus": Trial(published.Baxus, ("branin:embed=30", "hartmann6:embed=30"), 10, 10, 70),
    "saasbo": Trial(published.Saasbo, ("branin:embed=15", "hartmann3:embed=15"), 6, 12, 22),
}


def rows_of(name: str, options: argparse.Namespace) -> list[list[str]]:
    """A row for each problem of the method of this `name`."""
    trial = TRIALS[name]
    budget = trial.initial + 2 * trial.batch if options.quick else trial.budget
    if name == "baxus":
        loop = gs.strategies.AskTell(partial(trial.loop, budget=budget), initial=False)
    else:
        loop = gs.strategies.AskTell(trial.loop)
    settings = {"budget": budget, "initial": trial.initial, "batch": trial.batch, "workers": 1}
    path = None if options.quick else STORE / "published" / name

    rows = []
    for problem in trial.problems:
        theirs = gs.compare(
            problem, {name: loop}, seeds=seeds(options, trial.seeds), path=path, **settings
        )
        ours = gs.compare(
            problem, name, seeds=seeds(options, _OUR_SEEDS), device=options.device, **settings
        )
        rows.append([f"`{name}`", f"`{problem}`", str(budget), *_cells(ours.finals, theirs.finals)])
        print(*rows[-1], sep="; ", flush=True)
    return rows


def _cells(ours: pd.DataFrame, theirs: pd.DataFrame) -> list[str]:
    """The median regrets, the p-value of their difference, and the ratio of the times."""
    p = mannwhitneyu(ours.regret, theirs.regret).pvalue
    speedup = theirs.seconds_per_step.mean() / ours.seconds_per_step.mean()
    return [
        f"{np.median(ours.regret):.2g}",
        f"{np.median(theirs.regret):.2g}",
        f"{p:.2f}" + " (differs)" * bool(p < _SIGNIFICANCE),
        f"{1000 * ours.seconds_per_step.mean():.1f} ms",
        f"{speedup:.0f}" + f" (under {_LEAST_SPEEDUP})" * bool(speedup < _LEAST_SPEEDUP),
    ]


def main() -> None:
    options = arguments(__doc__, TRIALS)
    header = [
        "Method",
        "Problem",
        "Runs",
        "Our regret",
        "BoTorch's",
        "p",
        "A step",
        "Times as fast",
    ]
    with one_thread():
        rows = [row for name in options.only for row in rows_of(name, options)]
    if len(options.only) == len(TRIALS):
        show(options, "baselines.md", "published_regrets", [header, *rows])


if __name__ == "__main__":
    main()
