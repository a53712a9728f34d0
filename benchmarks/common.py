"""What the benchmarks share: their options, lockstep runs, and the table that they print."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

import gpsample as gs
from gpsample.goals import as_goal
from gpsample.problems import Problem
from gpsample.strategies.catalogue import as_strategy
from gpsample.study.initial import initial_points
from gpsample.study.sampler import Observed, Sampler
from gpsample_kernels.streams import Stream

T = TypeVar("T")


def arguments(description: str | None) -> argparse.Namespace:
    """The options of every benchmark."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--first-seed", type=int, default=0)
    return parser.parse_args()


def seeds(options: argparse.Namespace, count: int = 20) -> range:
    """`count` seeds, or two in quick mode."""
    return range(options.first_seed, options.first_seed + (2 if options.quick else count))


def timed(work: Callable[..., T], *inputs: object) -> tuple[T, float]:
    """The result of `work(*inputs)` and the seconds that it took."""
    started = time.perf_counter()
    return work(*inputs), time.perf_counter() - started


def lockstep(
    problem: Problem,
    goal: str,
    seeds: range,
    initial: int,
    budget: int,
    batch: int,
    strategy: str | None = None,
) -> Iterator[Observed]:
    """Run a study per seed as one batch, and yield the samples after each step."""
    stream, space, aim = Stream.from_seeds(torch.tensor(seeds)), problem.space, as_goal(goal)
    sampler = Sampler(aim, as_strategy(strategy, aim), gs.Kriging(), 1, stream)
    x = space.to_unit(initial_points(initial, space, stream))
    while True:
        observed = Observed(x, problem(space.from_unit(x))[None])
        yield observed
        if (left := budget - x.shape[1]) <= 0:
            return
        x = torch.cat([x, sampler.propose(observed, x[:, :0], min(batch, left), fill=False)], 1)


def spread(values: Tensor, form: str) -> str:
    """The median of `values`, with their range."""
    low, middle, high = values.double().quantile(torch.tensor([0, 0.5, 1]).double()).tolist()
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"


def report(what: str, measured: str, target: str = "", met: bool | Tensor | None = None) -> None:
    """Print one figure, beside its target if it has one."""
    verdict = "" if met is None else f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"{what}: {measured}{verdict}", flush=True)
