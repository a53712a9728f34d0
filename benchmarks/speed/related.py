"""What related studies add to a step."""

import argparse
import statistics

import pandas as pd
import torch

import gpsample as gs
from benchmarks.common import report, run_parts, timed


def steps(options: argparse.Namespace) -> None:
    """Hartmann6 from 30 to 70 runs, alone and with five shifted sources of 200 runs each."""
    problem, sources, seconds = gs.problems.get("hartmann6"), [], []
    for seed in range(5):
        x = torch.quasirandom.SobolEngine(6, True, seed).draw(200, dtype=torch.float64)
        y = (1 + seed) * problem((x + 0.01 * seed).clamp_max(1))
        sources.append(pd.DataFrame(x.numpy(), columns=problem.space.names).assign(y=y))
    for related in None, sources:
        settings = {"seed": options.first_seed, "device": options.device, "related": related}
        study, taken = gs.Study(problem.space, "min", **settings), []
        _, start = timed(study.ask)
        gs.advance(study, problem, budget=30, vectorized=True)
        for _ in range(5 if options.quick else 40):
            x, asked = timed(study.ask)
            taken.append(asked + timed(study.tell, x, problem(x))[1])
        seconds.append(statistics.mean(taken))
    report("An ordinary step", f"{seconds[0]:.3f} s")
    used = f"With five sources, of which {study.trust().used.sum()} are trusted"
    report(used, f"{seconds[1]:.3f} s, {seconds[1] / seconds[0]:.1f} times as long")
    report("Their models, once", f"{start:.1f} s")


if __name__ == "__main__":
    run_parts(__doc__, steps)
