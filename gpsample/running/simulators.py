"""Sending a study's points to a simulator, and telling the study what comes of them."""

import math
import tempfile
from collections import deque
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.core.errors import InputError
from gpsample.running.command import Command
from gpsample.running.jobs import Outcome, attempt
from gpsample.running.pools import Borrowed, Pool
from gpsample.study.study import Study

Simulator = Callable[..., Any] | Command


class _Job(NamedTuple):
    x: Tensor  # [q, d]; one point unless the simulator is vectorized
    number: int
    tries: int = 1


def identity(simulator: Simulator) -> dict[str, str]:
    """What tells one simulator from another. A function goes by its name, so it may be repaired."""
    if isinstance(simulator, Command):
        return simulator.identity()
    if isinstance(simulator, partial):
        plain = {k: v for k, v in simulator.keywords.items() if isinstance(v, str | int | float)}
        return identity(simulator.func) | {f"argument {k}": repr(v) for k, v in plain.items()}
    owner = getattr(simulator, "__self__", simulator)
    if hasattr(owner, "identity"):
        return owner.identity()
    return {"function": getattr(simulator, "__name__", type(simulator).__name__)}


@dataclass(eq=False)
class Dispatcher:
    """Keeps up to the pool's size of evaluations running."""

    study: Study
    simulator: Simulator | None
    pool: Pool
    vectorized: bool
    retries: int
    _waiting: deque[_Job] = field(default_factory=deque)
    _running: dict["futures.Future[Outcome]", _Job] = field(default_factory=dict)

    @property
    def out(self) -> int:
        """How many points have been sent and not yet told."""
        return sum(len(job.x) for job in (*self._waiting, *self._running.values()))

    def send(self, x: Tensor) -> None:
        """Queue the pending points `x` [q, d]. They start at the next `collect`."""
        parts = x.tensor_split(self.pool.size or 1) if self.vectorized else x.split(1)
        self._waiting += (_Job(part, self.study.number_of(part[0])) for part in parts if len(part))

    def collect(self) -> None:
        """Start what there is room for, wait for a result, and tell all that have come."""
        while self._waiting and len(self._running) < (self.pool.size or math.inf):
            job = self._waiting.popleft()
            self._running[self.pool.submit(attempt, self._call(job))] = job
        # A signal that reaches another thread does not wake this one, so it looks up now and then.
        while self._running and not futures.wait(self._running, 0.2, futures.FIRST_COMPLETED).done:
            pass
        self.salvage()

    def salvage(self, retry: bool = True) -> None:
        """Tell the results that have come. Without `retry`, failures stay pending instead."""
        for future in [future for future in self._running if future.done()]:
            job = self._running.pop(future)
            try:
                outcome = future.result()
            except (Exception, futures.CancelledError) as cause:
                if "pickle" in f"{type(cause).__name__} {cause}".lower() and not self._succeeded:
                    raise InputError(f"The simulator cannot be sent to a worker: {cause}") from None
                said = str(cause).strip().partition("\n")[0]
                outcome = Outcome(
                    None, f"The worker died ({type(cause).__name__}): {said}", math.nan
                )
            self._tell(job, outcome, retry)

    @property
    def _succeeded(self) -> bool:
        return bool(self.study.y.isfinite().any())

    def _tell(self, job: _Job, outcome: Outcome, retry: bool) -> None:
        result, error, seconds = outcome
        failure = [math.nan] * len(job.x)
        result = failure if result is None and self.simulator is not None else result
        try:
            failed = self.study.has_failure(result, len(job.x))
        except InputError as cause:
            # Before any success this is a mistake in the set-up, and not worth another run.
            if not self._succeeded:
                raise InputError(f"Cannot use the simulator's result {result!r}. {cause}") from None
            result, error, failed = failure, str(cause), True
        if failed and retry and job.tries <= self.retries:
            self._waiting.appendleft(job._replace(tries=job.tries + 1))
        elif retry or not failed:
            self.study.tell(job.x, result, seconds=seconds / len(job.x), error=error)

    def _call(self, job: _Job) -> Callable[[], Any]:
        simulator, space = self.simulator, self.study.space
        if simulator is None:
            return type(None)
        if isinstance(simulator, Command):
            stop = None if isinstance(self.pool, Borrowed) else self.pool.stop
            return partial(
                simulator.run, space.point(job.x[0]), self._folder / f"{job.number:05}", stop
            )
        if self.vectorized:
            return partial(simulator, job.x.clone())
        if space.named:
            return partial(simulator, **space.point(job.x[0]))
        return partial(simulator, job.x[0].numpy().copy())

    @cached_property
    def _folder(self) -> Path:
        assert isinstance(self.simulator, Command)
        if self.simulator.folder is not None:
            return self.simulator.folder
        if (path := self.study.path) is None:
            return Path(tempfile.mkdtemp(prefix="gpsample-"))
        return path.with_name("evaluations" if path.stem == "study" else f"{path.stem}-evaluations")
