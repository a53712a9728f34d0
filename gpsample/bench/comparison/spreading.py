"""Running a comparison's batches here, in worker processes, or on someone else's executor."""

import math
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from gpsample.bench.comparison.jobs import Job, split_into_jobs
from gpsample.bench.comparison.lineup import Lineup
from gpsample.bench.comparison.lockstep import error_text, run_in_lockstep
from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits
from gpsample.core.devices import places_for, resolve_device
from gpsample.core.errors import GpsampleWarning
from gpsample.engine.search.strategy import Strategy
from gpsample.study.running.pools import Future, Workers, cause_of, executor_error, open_pool
from gpsample.study.running.progress import Bar
from gpsample_kernels.threads import allowed_cores

Finished = Iterator[tuple[Pair, Trace]]
_LONG = 40.0  # seconds of work, of which a worker's start is only a small part
_WORKER_BYTES = 1e9


@dataclass(frozen=True, eq=False, kw_only=True)
class Spread:
    """Where the runs of each pair's `seeds` are to be made. `compare` documents the rest.

    Attributes:
        device: As the user gave it, since each worker of an `executor` finds its own.
    """

    lineup: Lineup
    seeds: dict[Pair, list[int]]
    device: str | torch.device
    memory: float
    workers: int | None
    executor: Any

    def open_pool(self) -> Workers:
        """Return the pool to run them in, which the caller must close."""
        workers = self.workers
        if workers is None and self.executor is None:
            workers = _usual_workers(self._jobs(self.memory, workers=1), self.lineup.shared.device)
        return open_pool(None if workers == 1 else workers, self.executor, external=False)

    def run(self, pool: Workers, bar: Bar) -> Finished:
        """Yield each run with its pair, as soon as it has finished."""
        size = pool.size or 1
        devices: list[Any]
        if self.executor is None:
            devices = places_for(self.lineup.shared.device, size)
            # The processes of one machine share its memory, or that of its GPUs.
            sharing = math.ceil(size / len(set(devices)))
            jobs = self._jobs(self.memory / sharing, workers=size)
        else:
            jobs = self._jobs(self.memory, workers=size)
            devices = [self.device] * len(jobs)
        return _run_here(jobs, bar) if pool.inline else _run_in_pool(jobs, bar, pool, devices)

    def _jobs(self, memory: float, workers: int) -> list[Job]:
        return split_into_jobs(self.lineup, self.seeds, memory=memory, workers=workers)


def _usual_workers(jobs: list[Job], device: torch.device) -> int:
    """Return 1 for a short comparison, or one that cannot be sent; else the GPUs, or the cores."""
    if sum(job.seconds for job in jobs) < _LONG:
        return 1
    if device.type == "cuda":
        workers = torch.cuda.device_count() if device.index is None else 1
    else:
        fit_in_memory = int(limits.available(device) // (2 * _WORKER_BYTES))
        workers = min(allowed_cores(), torch.get_num_threads(), fit_in_memory)
    return workers if workers > 1 and _can_send(jobs) else 1


def _can_send(jobs: list[Job]) -> bool:
    try:
        import cloudpickle
        import loky  # noqa: F401

        cloudpickle.dumps([_PortableJob.of(job) for job in jobs])
    except Exception:  # a job may hold a lock, a socket or a compiled object
        return False
    return True


def _run_here(jobs: list[Job], bar: Bar) -> Finished:
    for job in jobs:
        count = len({run.problem for run in job.runs})
        subject = job.runs[0].problem if count == 1 else f"{count} problems"
        bar.describe(f"{subject}, {job.label}")
        traces = run_in_lockstep(job.problems, job.strategy, job.runs, advance=bar.advance)
        for trace, run in zip(traces, job.runs, strict=True):
            yield (run.problem, job.label), trace


def _run_in_pool(jobs: list[Job], bar: Bar, pool: Workers, devices: list[Any]) -> Finished:
    """Send the longest jobs first. Each of `devices` takes one job at a time."""
    waiting = sorted(jobs, key=lambda job: job.seconds)
    free = list(devices)
    running: dict[Future, tuple[Job, Any]] = {}
    while waiting or running:
        while waiting and free:
            job = waiting.pop()
            device = free.pop()
            running[pool.submit(_work_on, _PortableJob.of(job), device)] = (job, device)
        pool.wait(running)

        # Results come first, so that they are stored before an error is raised.
        done = [future for future in running if future.done()]
        future = min(done, key=lambda future: cause_of(future) is not None)
        job, device = running.pop(future)
        free.append(device)
        traces = _traces_of(future, job, pool)
        bar.advance(len(job.runs))
        for run, trace in zip(job.runs, traces, strict=True):
            yield (run.problem, job.label), trace


def _traces_of(future: Future, job: Job, pool: Workers) -> list[Trace]:
    """Return the runs of a finished `job`, and repeat its warnings. One that died has failed."""
    cause = cause_of(future)
    if cause is None:
        traces, messages = future.result()
        for message in messages:
            warnings.warn(message, stacklevel=3)
        return traces
    if pool.blames_call(cause):
        no_points = np.empty((0, job.first_problem.space.dim))
        return [Trace(run.seed, no_points, {}, error=error_text(cause)) for run in job.runs]
    raise cause if isinstance(cause, InputError) else executor_error(cause)


class _PortableJob(NamedTuple):
    """What a worker needs of a job: only its own problems, and no tensor of ours on a device."""

    problems: dict[str, Problem]
    plan: Plan
    strategy: Strategy
    runs: list[Run]

    @classmethod
    def of(cls, job: Job) -> "_PortableJob":
        problems = {run.problem: job.problems.problems[run.problem] for run in job.runs}
        return cls(problems=problems, plan=job.problems.plan, strategy=job.strategy, runs=job.runs)


def _work_on(job: _PortableJob, device: str | torch.device) -> tuple[list[Trace], list[Warning]]:
    """Return a job's runs, and its warnings unless the worker is a thread, which shares ours."""
    work = job.plan.work(job.problems.values(), runs=len(job.runs))
    problems = ProblemSet(job.problems, job.plan, resolve_device(device, work))
    traces = run_in_lockstep(problems, job.strategy, job.runs, advance=lambda share: None)
    if threading.current_thread() is not threading.main_thread():
        return list(traces), []
    with warnings.catch_warnings(record=True) as caught:
        finished = list(traces)
    ours = [warning.message for warning in caught if isinstance(warning.message, GpsampleWarning)]
    return finished, list(ours)
