"""What the benchmarks share: their options, lockstep runs, and the table that they print."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from gpsample.goals import Goal, as_goal
from gpsample.problems import Problem
from gpsample.strategies.scene import Observed
from gpsample.study.initial import initial_points
from gpsample.study.sampler import Sampler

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
    goal: Goal | str,
    seeds: range,
    initial: int | str,
    budget: int,
    batch: int,
    strategy: str | None = None,
    cheap: bool = False,
) -> Iterator[Observed]:
    """Run a study per seed as one batch, and yield the samples after each step."""
    space, constraints = problem.space, problem.cheap_constraints if cheap else problem.constraints
    sampler = Sampler.of(space, as_goal(goal), strategy, constraints, torch.tensor(seeds))
    x = initial_points(initial, sampler.allowed, sampler.stream)
    while True:
        outputs = torch.stack([*problem.simulate(x).values()][: 1 if cheap else None])
        observed = Observed.of(x, outputs, sampler.allowed.rules)
        yield observed
        if (left := budget - x.shape[1]) <= 0:
            return
        new = sampler.propose(observed, observed.x[:, :0], min(batch, left))
        x = torch.cat([x, space.from_unit(new)], 1)


def iterations_to_optimum(problem: Problem, steps: Iterator[Observed]) -> Tensor:
    """Each seed's steps until a feasible sample is within 1% of the optimum; infinite if never."""
    needed = torch.tensor(torch.inf, dtype=torch.float64)
    for step, observed in enumerate(steps):
        close = observed.outputs[0] <= problem.optimum + 0.01 * abs(problem.optimum)
        needed = needed.where(~(close & observed.feasible).any(-1), needed.clamp_max(step))
        if needed.isfinite().all():
            break
    return needed


def spread(values: Tensor, form: str) -> str:
    """The median of `values`, with their range."""
    return f"{median(values):{form}} ({values.min():{form}} to {values.max():{form}})"


def median(values: Tensor) -> float:
    """The median, halfway between the middle two of an even number."""
    return statistics.median(values.tolist())


def report(what: str, measured: str, target: str = "", met: bool | Tensor | None = None) -> None:
    """Print one figure, beside its target if it has one."""
    verdict = "" if met is None else f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"{what}: {measured}{verdict}", flush=True)
