"""Splitting a comparison's runs into batches."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from gpsample.bench.comparison.lineup import Lineup
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.trace import Pair
from gpsample.bench.problems.problem import Problem
from gpsample.engine.search.strategy import Strategy


class Job(NamedTuple):
    """The `runs` of the strategy of this `label` that advance as one batch."""

    label: str
    problems: ProblemSet
    strategy: Strategy
    runs: list[Run]

    @property
    def first_problem(self) -> Problem:
        """The problem of its first run. Any others have the same number of inputs."""
        return self.problems.problems[self.runs[0].problem]

    @property
    def seconds(self) -> float:
        """A rough guess at its time on one core."""
        plan = self.problems.plan
        n = plan.budget
        per_seed = 1e-5 * n * (1 + n * self.first_problem.space.dim / 1000)
        per_step = 5e-3 + len(self.runs) * per_seed
        steps = n / math.sqrt(plan.batch)  # a batch of points takes fewer steps, but longer ones
        return steps * per_step * (3 if self.strategy.needs_model else 0.1)

    def split(self, count: int) -> list["Job"]:
        """Return it as `count` jobs of nearly equal size."""
        ends = [len(self.runs) * part // count for part in range(count + 1)]
        return [self._replace(runs=self.runs[start:end]) for start, end in itertools.pairwise(ends)]


def split_into_jobs(
    lineup: Lineup, seeds: dict[Pair, list[int]], memory: float, workers: int
) -> list[Job]:
    """Return the runs of each pair's `seeds` in batches.

    They are as few as fit in `memory` bytes each, but enough to keep the `workers` busy.
    """
    largest = _largest_batches(lineup, seeds)

    # Smaller batches are less efficient, so they are split only to share the work evenly.
    costly = sum(job.strategy.needs_model for job in largest)
    even_parts = workers // math.gcd(workers, costly) if 0 < costly < 2 * workers else 1

    jobs = []
    for job in largest:
        most_runs = 1
        if job.strategy.batched:
            most_runs = job.problems.plan.seeds_at_once(job.first_problem, memory)
        for_memory = math.ceil(len(job.runs) / most_runs)
        for_workers = even_parts if job.strategy.needs_model else workers // len(largest)
        jobs += job.split(min(len(job.runs), max(for_memory, for_workers)))
    return jobs


def _largest_batches(lineup: Lineup, seeds: dict[Pair, list[int]]) -> list[Job]:
    """Return one job for each strategy and each group of problems that can share a batch."""
    groups: dict[tuple[str, Hashable], list[Run]] = defaultdict(list)
    for (problem, label), strategy in lineup.strategies.items():
        key = lineup.by_entry[label].batch_key(problem, strategy)
        groups[label, key] += [Run(problem, seed) for seed in seeds[problem, label]]
    return [
        Job(
            label=label,
            problems=lineup.by_entry[label],
            strategy=lineup.strategies[runs[0].problem, label],
            runs=runs,
        )
        for (label, _), runs in groups.items()
        if runs
    ]
