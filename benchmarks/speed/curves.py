"""What curves cost: a step beside an ordinary one, and a field of 100,000 values."""

import argparse
import statistics
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import measured, report, run_parts, timed
from benchmarks.speed.workloads import curves


def _step(study: gs.Study, simulate: Any, runs: int) -> float:
    """The mean seconds of the ten steps around so many `runs`."""
    gs.advance(study, simulate, budget=runs - 5, batch=5, vectorized=True, progress=False)
    seconds = []
    for _ in range(10):
        x, taken = timed(study.ask)
        seconds.append(taken + timed(study.tell, x, simulate(x))[1])
    return statistics.mean(seconds)


def steps(options: argparse.Namespace) -> None:
    """10 parameters, 100 runs and 1,000 values a curve."""
    runs, space, rng = 45 if options.quick else 100, [(0, 1)] * 10, np.random.default_rng(0)
    data = curves(torch.tensor(rng.uniform(size=(1, 10))), 1000)[0] + 0.02 * torch.tensor(
        rng.normal(size=1000)
    )
    settings = {"device": options.device, "seed": options.first_seed}

    def misfit(x: Tensor) -> Tensor:
        return (curves(x, 1000) - data).square().sum(-1)

    usual = _step(gs.Study(space, "min", **settings), misfit, runs)
    report("An ordinary step", f"{usual:.3f} s")
    studies = {
        "gs.Match": gs.Study(space, gs.Match(data, 0.02), **settings),
        "A derived peak": gs.Study(space, "min:peak", derived={"peak": "max(y)"}, **settings),
        "The whole curve": gs.Study(space, "approximate", **settings),
    }
    for name, study in studies.items():
        seconds = _step(study, lambda x: curves(x, 1000), runs)
        report(name, f"{seconds:.3f} s, {seconds / usual:.1f} ordinary steps")


def field(options: argparse.Namespace) -> None:
    """A step and a prediction from 60 runs of 100,000 values."""
    study, count = (
        gs.Study([(0, 1)] * 10, "approximate", initial=60),
        5000 if options.quick else 100_000,
    )
    study.tell(x := study.ask(60), curves(x, count))
    _, seconds, memory = measured(lambda: (study.ask(), study.model.predict(x[:10])))
    report(f"A field of {count:,} values", f"{seconds:.1f} s and {memory:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, steps, field)
