"""Running a comparison's batches here, in worker processes, or on someone else's executor."""

import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from gpsample.bench.comparison.lockstep import error_text, traces
from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits
from gpsample.core.devices import resolve_device
from gpsample.core.errors import GpsampleWarning
from gpsample.engine.search.strategy import Strategy
from gpsample.study.running.pools import Future, Workers, cause_of, executor_error
from gpsample.study.running.progress import Bar
from gpsample_kernels.threads import allowed_cores

Finished = Iterator[tuple[Pair, Trace]]
_LONG = 40.0  # seconds, of which a worker's start is then a small part
_WORKER_BYTES = 1e9


class Job(NamedTuple):
    """Runs that advance as one batch."""

    label: str
    problems: ProblemSet
    strategy: Strategy
    runs: list[Run]

    @property
    def seconds(self) -> float:
        """A rough guess at its time on one core."""
        plan, dim = self.problems.plan, self.problems.problems[self.runs[0].problem].space.dim
        each = 5e-3 + len(self.runs) * 1e-5 * plan.budget * (1 + plan.budget * dim / 1000)
        return (
            plan.budget / math.sqrt(plan.batch) * each * (3 if self.strategy.needs_model else 0.1)
        )


def usual_workers(jobs: list[Job], device: torch.device) -> int:
    """One for a short comparison, or one that cannot be sent; otherwise the GPUs, or the cores."""
    if sum(job.seconds for job in jobs) < _LONG:
        return 1
    if device.type == "cuda":
        workers = torch.cuda.device_count() if device.index is None else 1
    else:
        room = int(limits.available(device) // (2 * _WORKER_BYTES))
        workers = min(allowed_cores(), torch.get_num_threads(), room)
    return workers if workers > 1 and _can_send(jobs) else 1


def _can_send(jobs: list[Job]) -> bool:
    try:
        import cloudpickle
        import loky  # noqa: F401

        cloudpickle.dumps([_arguments(job) for job in jobs])
    except Exception:  # a job may hold a lock, a socket or a compiled object
        return False
    return True


def here(jobs: list[Job], bar: Bar) -> Finished:
    """The runs of each job in turn."""
    for label, problems, strategy, runs in jobs:
        count = len({run.problem for run in runs})
        bar.describe(f"{runs[0].problem if count == 1 else f'{count} problems'}, {label}")
        for trace, run in zip(traces(problems, strategy, runs, bar.advance), runs, strict=True):
            yield (run.problem, label), trace


def elsewhere(jobs: list[Job], bar: Bar, pool: Workers, devices: list[Any]) -> Finished:
    """The runs as the `pool` finishes them, the longest first. Each of `devices` is one place."""
    waiting, free = sorted(jobs, key=lambda job: job.seconds), [*devices]
    sent: dict[Future, tuple[Job, Any]] = {}
    while waiting or sent:
        while waiting and free:
            job, device = waiting.pop(), free.pop()
            sent[pool.submit(_batch, device, *_arguments(job))] = job, device
        pool.wait(sent)
        # Results come first, so that they are stored before an error is raised.
        future = min((f for f in sent if f.done()), key=lambda f: cause_of(f) is not None)
        (label, problems, _, runs), device = sent.pop(future)
        free.append(device)
        if (cause := cause_of(future)) is None:
            found, warned = future.result()
            for message in warned:
                warnings.warn(message, stacklevel=2)
        elif pool.blames_call(cause):
            nothing = np.empty((0, problems.problems[runs[0].problem].space.dim))
            found = [Trace(r.seed, nothing, {}, error_text(cause)) for r in runs]
        else:
            raise cause if isinstance(cause, InputError) else executor_error(cause)
        bar.advance(len(runs))
        yield from (((run.problem, label), trace) for run, trace in zip(runs, found, strict=True))


def _arguments(job: Job) -> tuple[dict[str, Problem], Plan, Strategy, list[Run]]:
    own = {run.problem: job.problems.problems[run.problem] for run in job.runs}
    return own, job.problems.plan, job.strategy, job.runs


def _batch(
    device: str | torch.device,
    problems: dict[str, Problem],
    plan: Plan,
    strategy: Strategy,
    runs: list[Run],
) -> tuple[list[Trace], list[Warning]]:
    """What a worker does. It hands back its warnings, unless it is a thread that shares them."""
    own = ProblemSet(
        problems, plan, resolve_device(device, plan.work(problems.values(), len(runs)))
    )
    if threading.current_thread() is not threading.main_thread():
        return [*traces(own, strategy, runs, float)], []
    with warnings.catch_warnings(record=True) as caught:
        found = [*traces(own, strategy, runs, float)]
    return found, [each.message for each in caught if isinstance(each.message, GpsampleWarning)]
