"""Mixtures, catalogue values and pools of candidates.

The crossed barrel needs its file in a folder that GPSAMPLE_DATA names.
"""

import math
from argparse import Namespace

import numpy as np
import pandas as pd
import torch
from scipy import optimize
from torch import Tensor

import gpsample as gs
from benchmarks.common import DATA, measured, median, report, run_parts, seeds, shared, spread


def _blend(seed: int) -> gs.problems.Problem:
    """A random smooth well over four parts. About half have their optimum on a face."""
    random = np.random.default_rng(seed)
    centre = torch.tensor(random.dirichlet(np.ones(4)) + 0.1 * random.normal(size=4))
    shape = torch.tensor(np.eye(4) + 0.5 * random.normal(size=(4, 4)))

    def function(x: Tensor) -> Tensor:
        return ((x - centre) @ shape).square().sum(-1).log1p()

    settings = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda x: sum(x) - 1}}
    best = optimize.minimize(
        lambda x: function(torch.tensor(x)).item(), [0.25] * 4, tol=1e-15, **settings
    )
    return gs.problems.Problem("blend", function, [(0, 1)] * 4, best.fun)


def mixture(options: Namespace) -> None:
    """Four parts that add up to 1, in 35 runs."""
    regrets, errors = [], []
    for seed in seeds(options):
        problem, settings = _blend(seed), {"seed": seed, "device": options.device}
        study = gs.run(
            problem,
            problem.space,
            "min",
            constraints="x1 + x2 + x3 + x4 = 1",
            budget=35,
            **settings,
        )
        regrets.append(max(study.best.y - problem.optimum, 0))
        errors.append((study.x.sum(-1) - 1).abs().max().item())
    report("Four-part mixtures, regret after 35 runs", spread(np.array(regrets), ".1e"))
    report("  largest error of a sum", f"{max(errors):.1e}")


def pool(options: Namespace) -> None:
    """The best of 2,000 random candidates."""
    rows = np.random.default_rng(options.first_seed).random((2000, 3))
    for name in "hartmann3", "rosenbrock:dim=3":
        entries = gs.problems.get(name).space.inputs.values()
        listed = rows * [entry.width for entry in entries] + [entry.low for entry in entries]
        result = gs.compare(name, budget=30, candidates=listed, target=1e-12, **shared(options))
        needed = result.finals.to_target
        words = (
            f"{np.isfinite(needed).sum()} of {len(needed)} seeds, after {median(needed):.0f} runs"
        )
        report(f"The best of 2,000 candidates of {name}, within 30 runs", words)


def barrel(options: Namespace) -> None:
    """The toughest 5% of 600 printed structures, each with the mean of its three tests."""
    settings = {"budget": 40 if options.quick else 200, "metric": "top", **shared(options)}
    runs = gs.compare(DATA / "crossed_barrel.csv", [None, "ei"], "max", **settings).runs
    for strategy, own in runs.groupby("strategy"):
        for found in 15, 24:  # random picking needs 601/31 runs for each of the 30
            needed = own.groupby("seed").top.agg(lambda top, k=found: _first(top * 30 >= k - 0.5))
            speed = found * 601 / 31 / median(needed)
            words = f"{spread(needed, '.0f')} runs, {speed:.1f} times as fast as random"
            report(f"Crossed barrel, {strategy}, {found} of the best 30", words)


def _first(reached: "pd.Series[bool]") -> float:
    return reached.to_numpy().argmax() + 1 if reached.any() else math.inf


def million(options: Namespace) -> None:
    """One step on a pool of a million rows."""
    problem = gs.problems.get("hartmann6")
    rows = np.random.default_rng(0).random((20_000 if options.quick else 1_000_000, 6))
    for goal in "min", "band:-4:-1", "approximate":
        study = gs.Study(problem.space, goal, initial=50, candidates=rows, device=options.device)
        study.tell(x := study.ask(50), problem(x))
        _, seconds, size = measured(study.ask)
        report(f"A step for {goal} on {len(rows):,} rows", f"{seconds:.1f} s, {size:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, mixture, pool, barrel, million)
