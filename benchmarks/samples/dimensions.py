"""Hartmann6 hidden among 50 to 1,000 inputs."""

import re
from argparse import Namespace
from functools import partial

import gpsample as gs
from benchmarks.common import (
    STORE,
    alone,
    markdown,
    report,
    rewrite,
    run_parts,
    seeds,
    shared,
    spread,
    timed,
)
from benchmarks.peers import botorch_loops

RUN = """
import gpsample as gs
result = gs.compare("hartmann6:dim=1000", [None, "sobol"], batch=10, initial=30, **{})
print(result.summary()[["strategy", "best", "p_holm", "seconds_per_step"]].to_string(index=False))
"""


def against_botorch(options: Namespace) -> None:
    """One seed's run of the same. BoTorch starts near its best samples too, as is advised here."""
    problem, budget = gs.problems.get("hartmann6", dim=100), 40 if options.quick else 200
    seed = seeds(options)[0]
    settings = {"budget": budget, "batch": 10, "initial": 30, "seed": seed, "vectorized": True}
    study, ours = timed(gs.run, problem, problem.space, "min", device=options.device, **settings)
    start = study.x[:30].to(options.device)
    y, theirs = timed(
        botorch_loops.minimise,
        botorch_loops.qei,
        problem,
        start,
        budget,
        seed,
        10,
        around_best=True,
    )
    report("A run", f"{ours:.0f} s to {study.y.min():.2f}, against {theirs:.0f} s to {y.min():.2f}")
    report("  times faster", f"{theirs / ours:.1f}")


def suite(options: Namespace) -> None:
    """Hidden, rotated and additive in 100 inputs. BoTorch has four seeds, which are stored."""
    sizes = {"budget": 40 if options.quick else 300, "batch": 10, "initial": 30}
    theirs = _botorch_on_suite(options, sizes).finals
    ours = gs.compare("high-dimensional:dim=100", **sizes, **shared(options, 12)).finals
    rows = [["Best of 300", "gpsample", "On BoTorch's seeds", "BoTorch"]]
    for problem, own in ours.groupby("problem", sort=False):
        each = own, own[own.seed.isin(theirs.seed)], theirs[theirs.problem == problem]
        rows.append([problem, *(spread(runs.best, ".2f") if len(runs) else "" for runs in each)])
    print(text := re.sub(r"-(?=\d)", "−", markdown(rows)))
    if not options.quick:
        rewrite("benchmarks.md", "high_dimensional", text)


def _botorch_on_suite(options: Namespace, sizes: dict[str, int]) -> gs.Comparison:
    loop = {"BoTorch": partial(botorch_loops.Loop, botorch_loops.qei, around_best=True)}
    folder = STORE / f"high-dimensional{'-quick' * options.quick}"
    both = "high-dimensional:dim=100:functions=rotated+additive"
    return gs.compare(both, loop, **sizes, seeds=seeds(options, 4), path=folder)


def thousand(options: Namespace) -> None:
    """The same in 1,000 inputs, against Sobol points."""
    settings = {"budget": 40 if options.quick else 200, **shared(options, 6)}
    table, peak = alone(RUN.format(settings))
    print(table)
    report("Peak memory in 1,000 inputs", f"{peak:.2f} GB")


def region(options: Namespace) -> None:
    """The near-minimum region in 50 inputs."""
    budget = 71 if options.quick else 500
    finals = gs.compare(
        "hartmann6:dim=50", "cover", "near-min:0.5", budget=budget, **shared(options, 10)
    ).finals
    report("Share inside in 50 inputs", spread(finals.share, ".0%"))
    report("  recall", spread(finals.recall, ".2f"))


if __name__ == "__main__":
    run_parts(__doc__, against_botorch, suite, thousand, region)
