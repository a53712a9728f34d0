"""Batches of 10 on Hartmann6, against BoTorch's qLogEI from the same initial designs."""

import torch

import gpsample as gs
from benchmarks.common import arguments, median, report, seeds, spread, timed
from benchmarks.peers import botorch_loops


def trial(seed: int, budget: int) -> list[float]:
    """Our regret and seconds, then BoTorch's."""
    problem = gs.problems.get("hartmann6")
    settings = {"budget": budget, "batch": 10, "initial": 20, "seed": seed, "device": "cpu"}
    study, ours = timed(lambda: gs.run(problem, problem.space, "min", vectorized=True, **settings))
    y, theirs = timed(
        botorch_loops.minimise, botorch_loops.qei, problem, study.x[:20], budget, seed, 10
    )
    return [study.y.min().item() - problem.optimum, ours, y.min().item() - problem.optimum, theirs]


def main() -> None:
    options = arguments(__doc__)
    trial(0, 30)  # neither side pays for its first call
    trials = [trial(seed, 30 if options.quick else 120) for seed in seeds(options)]
    regret, seconds, their_regret, their_seconds = torch.tensor(trials).T
    report("BoTorch's regret", spread(their_regret, ".1e"))
    report("Our regret", spread(regret, ".1e"))
    report("Seconds a run", f"{median(seconds):.1f} against {median(their_seconds):.1f}")
    ratio = their_seconds / seconds
    report("  times faster", spread(ratio, ".1f"))


if __name__ == "__main__":
    main()
