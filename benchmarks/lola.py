"""The time and memory of a LOLA-Voronoi step, against OpenTURNS on the same samples."""

from argparse import Namespace

import numpy as np
import openturns as ot
import torch

import gpsample as gs
from common import alone, median, report, run_parts, seeds, spread, timed

PROBLEM = gs.problems.get("hartmann6")
STEP = """
import time, torch, gpsample as gs
x = torch.rand({n}, {dim}, generator=torch.Generator().manual_seed(0)).double()
study = gs.Study([(0, 1)] * {dim}, "approximate", "lola-voronoi", initial=0, device="{device}")
study.tell(x, (5 * x).sin().sum(-1))
started = time.perf_counter()
study.ask(10)
print(f"{{time.perf_counter() - started:.1f}} s")
"""


def _trial(seed: int, n: int, device: str) -> list[float]:
    """Seconds for a batch of 10 from scratch and for the next one: ours, then OpenTURNS'."""
    x = np.random.default_rng(seed).random((n, 6))
    study = gs.Study(PROBLEM.space, "approximate", "lola-voronoi", (), 0, seed, device)
    ours = []
    for _ in range(2):
        new = study.pending if ours else x
        ours.append(timed(lambda new=new: (study.tell(new, PROBLEM(new)), study.ask(10)))[1])
    cube = ot.JointDistribution([ot.Uniform(0, 1)] * 6)
    peer, built = timed(ot.LOLAVoronoi, x, PROBLEM(x).numpy()[:, None], cube)
    new, first = timed(peer.generate, 10)
    _, second = timed(lambda: (peer.update(new, PROBLEM(new).numpy()[:, None]), peer.generate(10)))
    return [*ours, built + first, second]


def speed(options: Namespace) -> None:
    """n = 1,000 and d = 6."""
    ot.TBB.SetThreadsNumber(torch.get_num_threads())
    _trial(0, 100, options.device)  # neither side pays for its first call
    n = 200 if options.quick else 1000
    times = np.array([_trial(seed, n, options.device) for seed in seeds(options, 10)]).T
    for label, ours, theirs in zip(("from scratch", "updated"), times[:2], times[2:], strict=True):
        report(f"A step {label}", f"{median(ours):.3f} s against {median(theirs):.3f} s")
        report("  times faster", spread(theirs / ours, ".1f"), "2", median(theirs / ours) >= 2)


def size(options: Namespace) -> None:
    """Many samples, and many inputs."""
    for n, dim in [(500, 20)] if options.quick else [(10_000, 6), (1000, 20), (10_000, 20)]:
        seconds, peak = alone(STEP.format(n=n, dim=dim, device=options.device))
        report(f"n = {n}, d = {dim}", f"{seconds}, {peak:.2f} GB", "2 GB", peak < 2)


if __name__ == "__main__":
    run_parts(__doc__, speed, size)
