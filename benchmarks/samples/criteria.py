"""Today's acquisition functions: beside BoTorch's own loops, and against each other on BBOB."""

import shutil
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

import gpsample as gs
from benchmarks.common import ROOT, STORE, alone, run_parts, seeds, shared, show, timed
from benchmarks.peers import botorch_loops

NAMES = ["nei", "qei", "kg", "mes", "gibbon", "jes", "gittins"]
PROBLEMS = {"branin": (10, 30), "hartmann6:noise=0.1": (20, 50)}  # initial points, and the budget
TEN = ["ei", "lcb", "thompson", *NAMES]


def speed(options: Namespace) -> None:
    """Our 32 seeds in lockstep and one of BoTorch's, one after the other."""
    rows = [["Per seed", *(word for p in PROBLEMS for word in (p, "BoTorch", "Ratio"))]]
    for name in NAMES:
        rows.append([f"`{name}`"])
        for problem in PROBLEMS:
            sizes, many = _sizes(options, problem, name), shared(options, 32)
            warm_up = sizes | {"budget": sizes["initial"] + 1, "seeds": 1}
            gs.compare(problem, {"ours": name, "theirs": _loop(name)}, **warm_up)
            ours = timed(gs.compare, problem, name, **sizes, **many)[1] / len(many["seeds"])
            theirs = timed(gs.compare, problem, _loop(name), **sizes, seeds=seeds(options)[:1])[1]
            rows[-1] += [f"{ours:.2f} s", f"{theirs:.0f} s", f"{theirs / ours:.0f}"]
    show(options, "criteria.md", "criteria_speed", rows)


def regret(options: Namespace) -> None:
    """The medians of the same runs. BoTorch has eight seeds, which are stored, or five for `kg`."""
    rows = [["Median regret", *(word for p in PROBLEMS for word in (p, "BoTorch", "p"))]]
    for name in NAMES:
        rows.append([f"`{name}`"])
        for problem in PROBLEMS:
            theirs = _stored(options, problem, name)
            ours = gs.compare(
                problem, name, **_sizes(options, problem, name), **shared(options, 32)
            )
            metric = "recommended_regret" if "noise" in problem else "regret"
            a, b = ours.finals[metric], theirs.finals[metric]
            p = stats.mannwhitneyu(a, b, alternative="greater").pvalue
            rows[-1] += [f"{a.median():.2g}", f"{b.median():.2g}", f"{p:.2f}"]
    show(options, "criteria.md", "criteria_regret", rows)


def bbob(options: Namespace) -> None:
    """Ten criteria on BBOB, in a process of their own so that its memory can be told."""
    folder = ROOT / "runs" / "ten-criteria"
    problems = "bbob:dim=5" + ":functions=1-3" * options.quick
    settings = {"budget": 14 if options.quick else 80, "path": str(folder), **shared(options, 3)}
    shutil.rmtree(folder, ignore_errors=True)
    code = f"import gpsample as gs\ngs.compare({problems!r}, {TEN}, **{settings})"
    (_, peak), seconds = timed(alone, code)
    result = gs.Comparison.load(folder)
    finals = result.finals.assign(log=np.log10(result.finals.regret.clip(lower=1e-8)))
    means = finals.groupby("strategy")[["log", "seconds_per_step"]].mean()
    suite = result.suite()
    reached, ranks = suite.targets_reached().iloc[-1], suite.critical_difference().ranks
    rows = [["", "Mean rank", "Targets reached", "log₁₀ regret", "ms a step and seed"]]
    for name, rank in ranks.items():
        log, step = means.loc[name]
        figures = f"{rank:.1f}", f"{reached[name]:.0%}", f"{log:.2f}", f"{1000 * step:.0f}"
        rows.append([f"`{name}`", *figures])
    cost = f"It took {seconds / 60:.0f} minutes on one core, and {peak:.1f} GB of memory."
    show(options, "criteria.md", "criteria_bbob", rows, f"\n\n{cost}")
    if not options.quick:
        suite.plot().savefig(ROOT / "docs" / "pictures" / "criteria.png", dpi=110)


def _sizes(options: Namespace, problem: str, name: str) -> dict[str, Any]:
    """`qei` takes batches of five."""
    initial, budget = PROBLEMS[problem]
    budget = initial + 2 if options.quick else budget
    return {"initial": initial, "budget": budget, "batch": 5 if name == "qei" else 1}


def _loop(name: str) -> Any:
    """BoTorch has no Gittins index, so that meets its quickest loop, LogEI."""
    return partial(botorch_loops.Loop, getattr(botorch_loops, name, botorch_loops.ei))


def _stored(options: Namespace, problem: str, name: str) -> gs.Comparison:
    folder = STORE / f"criteria{'-quick' * options.quick}" / f"{problem.split(':')[0]}-{name}"
    few = seeds(options, 5 if name == "kg" else 8)
    return gs.compare(
        problem, _loop(name), **_sizes(options, problem, name), seeds=few, path=folder
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(__doc__, speed, regret, bbob)
