"""What an estimate of a rare failure costs, beside an ordinary step."""

import argparse
import statistics

import torch
from scipy import stats
from torch import Tensor

import gpsample as gs
from benchmarks.common import measured, report, run_parts, timed


def _margin(x: Tensor) -> Tensor:
    """In six standard normal inputs, it is negative with a probability of about 1e-6."""
    return 4.55 - x.sum(-1) / 6**0.5 + 0.03 * x[:, :3].square().sum(-1) - 0.2 * x[:, 3].sin()


def estimate(options: argparse.Namespace) -> None:
    """From 100 samples in six inputs. The ordinary step is the optimiser's, on Hartmann6."""
    runs, settings = (
        40 if options.quick else 100,
        {"seed": options.first_seed, "device": options.device},
    )
    problem, seconds = gs.problems.get("hartmann6"), []
    usual = gs.run(problem, problem.space, "min", budget=runs - 10, **settings)
    for _ in range(20):
        x, taken = timed(usual.ask)
        seconds.append(taken + timed(usual.tell, x, problem(x))[1])
    report("An ordinary step", f"{(step := statistics.mean(seconds)):.3f} s")
    space = [gs.Random(stats.norm())] * 6
    own = {"constraints": "y >= 0", "vectorized": True, "batch": 5}
    study = gs.run(_margin, space, "reliability", budget=runs, **own, **settings)
    design = study.models and torch.zeros(6)  # the fit is the step's, and not the estimate's
    turns = [measured(lambda: study.reliability(design).estimate) for _ in range(5)]
    taken, memory = statistics.median(t[1] for t in turns), max(t[2] for t in turns)
    figures = f"{taken:.3f} s, {taken / step:.1f} ordinary steps, {1000 * memory:.0f} MB"
    report(f"An estimate of {turns[0][0].value:.2g}", figures)
    report("A step of narrow", f"{timed(study.ask)[1]:.3f} s")


if __name__ == "__main__":
    run_parts(__doc__, estimate)
