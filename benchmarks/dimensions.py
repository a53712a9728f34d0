"""Hartmann6 hidden among 50 to 1,000 inputs."""

from argparse import Namespace

import gpsample as gs
from common import alone, median, report, run_parts, seeds, shared, spread, timed
from peers import minimise_with_botorch

RUN = """
import gpsample as gs
result = gs.compare("hartmann6:dim=1000", [None, "sobol"], batch=10, initial=30, **{})
print(result.summary()[["strategy", "best", "p_holm", "seconds_per_step"]].to_string(index=False))
"""


def hundred(options: Namespace) -> None:
    """The best value after 200 samples."""
    sizes = {"budget": 50 if options.quick else 200, "batch": 10, "initial": 30}
    best = gs.compare("hartmann6:dim=100", **sizes, **shared(options, 10)).finals.best
    report("Best in 100 inputs", spread(best, ".3f"), "−3.19", median(best) <= -3.19)


def against_botorch(options: Namespace) -> None:
    """One seed's run of the same. BoTorch starts near its best samples too, as is advised here."""
    problem, budget = gs.problems.get("hartmann6", dim=100), 40 if options.quick else 200
    seed = seeds(options)[0]
    settings = {"budget": budget, "batch": 10, "initial": 30, "seed": seed, "vectorized": True}
    study, ours = timed(gs.run, problem, problem.space, "min", device=options.device, **settings)
    start = study.x[:30].to(options.device)
    y, theirs = timed(
        minimise_with_botorch, problem, start, budget, 10, seed, sample_around_best=True
    )
    report("A run", f"{ours:.0f} s to {study.y.min():.2f}, against {theirs:.0f} s to {y.min():.2f}")
    report("  times faster", f"{theirs / ours:.1f}", "5", theirs / ours >= 5)


def thousand(options: Namespace) -> None:
    """The same in 1,000 inputs, against Sobol points."""
    settings = {"budget": 40 if options.quick else 200, **shared(options, 6)}
    table, peak = alone(RUN.format(settings))
    print(table)
    report("Peak memory in 1,000 inputs", f"{peak:.2f} GB", "4 GB", peak < 4)


def region(options: Namespace) -> None:
    """The near-minimum region in 50 inputs."""
    budget = 71 if options.quick else 500
    finals = gs.compare(
        "hartmann6:dim=50", "cover", "near-min:0.5", budget=budget, **shared(options, 10)
    ).finals
    report(
        "Share inside in 50 inputs", spread(finals.share, ".0%"), "30%", median(finals.share) >= 0.3
    )
    report("  recall", spread(finals.recall, ".2f"))


if __name__ == "__main__":
    run_parts(__doc__, hundred, against_botorch, thousand, region)
