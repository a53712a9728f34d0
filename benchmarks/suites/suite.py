"""What a suite is, and running one: in worker processes, with the peers' results cached."""

import hashlib
import json
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from suites.problems import Problem, Run
from suites.scores import Metric

Figures = dict[str, float]
OURS = "gpsample"


class Split(NamedTuple):
    """Which instances and seeds a suite takes. No two splits share any."""

    first: int
    quick: bool = False

    def numbers(self, count: int) -> range:
        """`count` instances or seeds; one in quick mode."""
        return range(self.first, self.first + (1 if self.quick else count))

    def runs(self, problems: Iterable[Problem], seeds: int) -> list[Run]:
        """Each problem with seeds of its own, so that no two start from the same design."""
        return [
            Run(problem, 1000 * seed + index)
            for index, problem in enumerate(self.some(problems))
            for seed in self.numbers(seeds)
        ]

    def some(self, problems: Iterable[Problem]) -> list[Problem]:
        """The problems; two of them in quick mode."""
        return [*problems][: 2 if self.quick else None]

    def budget(self, samples: int) -> int:
        """That many samples; a few in quick mode."""
        return min(samples, 20) if self.quick else samples


class Entry(NamedTuple):
    """One method in a suite.

    Attributes:
        solve: Gives the figures of each of some runs.
        package: Its results are cached under this package's version. None is never cached.
        together: Whether `solve` takes all runs of one size at once, or one run at a time.
        seeds: How many of each problem's a slow method takes; by default all.
    """

    name: str
    solve: Callable[[list[Run]], list[Figures]]
    package: str | None = None
    together: bool = True
    seeds: int | None = None

    def among(self, runs: list[Run]) -> list[Run]:
        """Those of `runs` that it takes."""
        first = sorted({run.seed // 1000 for run in runs})[: self.seeds]
        return [run for run in runs if run.seed // 1000 in first]


@dataclass(frozen=True)
class Suite:
    """Entries on the same runs. The first is our default, which the others are compared with."""

    title: str  # it states the budget, and so it is part of each cached result's name
    runs: list[Run]
    entries: list[Entry]
    metrics: list[Metric]

    def results(self, pool: Executor, workers: int, cache: Path, fresh: bool) -> pd.DataFrame:
        """A row per entry and run: entry, problem, seed, seconds and the figures."""
        rows, jobs = [], {}
        for entry in self.entries:
            files = {run: cache / self._file_name(entry, run) for run in entry.among(self.runs)}
            kept = [run for run in files if entry.package and not fresh and files[run].exists()]
            rows += [_row(entry, run, json.loads(files[run].read_text())) for run in kept]
            for runs in shared_out([r for r in files if r not in kept], entry, workers):
                jobs[pool.submit(_timed, entry.solve, runs)] = entry, runs, files
        cache.mkdir(parents=True, exist_ok=True)
        for job in as_completed(jobs):
            entry, runs, files = jobs[job]
            for run, figures in zip(runs, job.result(), strict=True):
                rows.append(_row(entry, run, figures))
                if entry.package:
                    (draft := files[run].with_suffix(".new")).write_text(json.dumps(figures))
                    draft.replace(files[run])
        order = [entry.name for entry in self.entries]
        rows.sort(key=lambda row: (order.index(row["entry"]), row["seed"] % 1000, row["seed"]))
        return pd.DataFrame(rows)

    def _file_name(self, entry: Entry, run: Run) -> str:
        words = repr((self.title, entry.name, entry.package and version(entry.package), run))
        return hashlib.sha256(words.encode()).hexdigest()[:20] + ".json"


def shared_out(runs: list[Run], entry: Entry, workers: int) -> Iterator[list[Run]]:
    """The runs as jobs: those of one size together, in enough parts to keep the workers busy."""
    sizes = defaultdict(list)
    for run in runs:
        sizes[(run.problem.dim, run.problem.constraints) if entry.together else run].append(run)
    parts = max(1, workers // max(len(sizes), 1))
    for group in sorted(sizes.values(), key=lambda group: -len(group) * group[0].problem.dim):
        yield from filter(None, (group[first::parts] for first in range(parts)))


def _timed(solve: Callable[[list[Run]], list[Figures]], runs: list[Run]) -> list[Figures]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        found = solve(runs)
    seconds = (time.perf_counter() - started) / len(runs)
    return [{"seconds": seconds} | {k: float(v) for k, v in each.items()} for each in found]


def _row(entry: Entry, run: Run, figures: Figures) -> dict[str, object]:
    return {"entry": entry.name, "problem": run.problem.name, "seed": run.seed, **figures}
