"""What the flexible model costs: a cold fit beside BoTorch's, and beside plain Kriging."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch

import gpsample as gs
from benchmarks.common import median, report, run_parts, seeds, timed
from benchmarks.peers.models import fit_botorch, on_the_cube
from benchmarks.samples.tables import tasks

FLEXIBLE = partial(gs.Kriging("flexible", warp="auto").fit, warn=False)
PLAIN = partial(gs.Kriging().fit, warn=False)


def race(
    options: Namespace, name: str, n: int, rival: Callable[..., object], count: int = 5
) -> tuple[float, float]:
    """Our seconds for `n` random samples of a problem, and the rival's as a multiple."""
    problem, times = gs.problems.get(name), []
    for seed in [0, *seeds(options, count)]:  # the first only warms both up
        generator = torch.Generator().manual_seed(seed)
        x = torch.rand(n, problem.space.dim, generator=generator).double().to(options.device)
        times.append([timed(fit, x, on_the_cube(problem)(x))[1] for fit in (FLEXIBLE, rival)])
    ours, theirs = torch.tensor(times[1:]).T
    return median(ours), median(theirs / ours)


def botorch(options: Namespace) -> None:
    """Up to 300 samples and 10 inputs."""
    for name in "branin", "hartmann6", "levy:dim=10":
        for n in [45] if options.quick else [45, 100, 200, 300]:
            ours, ratio = race(options, name, n, fit_botorch)
            words = f"{ours:.3f} s, {ratio:.1f} times as fast as BoTorch"
            report(f"{name}, n = {n}", words)


def inputs(options: Namespace) -> None:
    """A hundred inputs."""
    for n in [50] if options.quick else [100, 300]:
        ours, ratio = race(options, "hartmann6:dim=100", n, PLAIN)
        words = f"{ours:.2f} s, {1 / ratio:.2f} times plain Kriging's"
        report(f"100 inputs, n = {n}", words)


def repeats(options: Namespace) -> None:
    """The crossed barrel's 600 designs, against plain Kriging of its 1,800 rows unmerged."""
    frame, column = tasks()["Crossed barrel"]
    rows = slice(None, None, 6 if options.quick else 1)
    x, y = (torch.tensor(v.to_numpy(float))[rows].to(options.device) for v in (frame, column))
    apart = x * (1 + 1e-13 * torch.arange(len(x)).to(x)[:, None])
    ours, theirs = torch.tensor(
        [[timed(FLEXIBLE, x, y)[1], timed(PLAIN, apart, y)[1]] for _ in seeds(options, 3)]
    ).T
    ratio = median(theirs / ours)
    report("Crossed barrel", f"{median(ours):.2f} s, {ratio:.1f} times as fast")


if __name__ == "__main__":
    run_parts(__doc__, botorch, inputs, repeats)
