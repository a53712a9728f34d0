"""Keeping evaluations running, in such a way that no result is lost however the run ends.

A point is stored as pending before it is sent. Its worker writes the result to the `Spool` before
sending it back, and the spool forgets it only once the study's file has it. Signals are held while
a job is submitted or a result is told.
"""

import contextlib
import math
import re
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from gpsample.core import GpsampleError, InputError
from gpsample.core.errors import StoreError
from gpsample.core.signals import Signals
from gpsample.study.running.calls import Caller
from gpsample.study.running.jobs import GRACE, Outcome, attempt
from gpsample.study.running.pools import Future, Workers, cause_of, executor_error
from gpsample.study.running.recording import Recorder
from gpsample.study.running.spool import Spool
from gpsample.study.study import Study


class _Job(NamedTuple):
    """One call of the simulator.

    Attributes:
        x: Its points [q, d]; one unless the simulator is vectorized.
        number: The lowest id among those points.
        alone: Whether nothing may run beside it.
    """

    x: Tensor
    number: int
    tries: int = 1
    alone: bool = False


@dataclass(eq=False, kw_only=True)
class Dispatcher:
    """Keeps up to the pool's size of evaluations running, and tells the study their results."""

    study: Study
    caller: Caller
    pool: Workers
    retries: int
    _waiting: deque[_Job] = field(default_factory=deque, init=False)
    _running: dict[Future, _Job] = field(default_factory=dict, init=False)
    _signals: Signals = field(default_factory=Signals, init=False)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Take in what a killed run left. On any exit, end the rest and keep what has come."""
        with self._signals:
            try:
                with self._signals.held():
                    self._recover()
                    if self._spool is not None and not self.pool.inline:
                        self._spool.folder.mkdir(exist_ok=True)
                yield
            except BaseException:
                # The first error is the one to report.
                with contextlib.suppress(GpsampleError, KeyboardInterrupt), self._signals.held():
                    self._wind_up()
                raise
            with self._signals.held():
                self._wind_up()

    @property
    def outstanding(self) -> int:
        """How many points have been sent and not yet told."""
        jobs = [*self._waiting, *self._running.values()]
        return sum(len(job.x) for job in jobs)

    def send(self, x: Tensor) -> None:
        """Queue the pending points `x` [q, d]. They start at the next `collect`."""
        numbers = iter(self.study._numbers_of(x))
        rounded = self.caller.as_received(x)
        self.study._ledger.move_pending(x, rounded)
        if self.caller.vectorized:
            parts = rounded.tensor_split(self.pool.size or 1)
        else:
            parts = rounded.split(1)
        for part in parts:
            if len(part):
                self._waiting.append(_Job(part, number=min(islice(numbers, len(part)))))

    def collect(self) -> None:
        """Start what there is room for, wait for a result, and tell all that have come."""
        while self._waiting and self._has_room_for(self._waiting[0]):
            self._signals.check()
            # An inline call is the evaluation itself, which a signal must be able to interrupt.
            with contextlib.nullcontext() if self.pool.inline else self._signals.held():
                self._start(self._waiting.popleft())
        self.pool.wait(self._running)
        done = self._done()
        if any(cause_of(future) for future in done):
            time.sleep(GRACE)
        with self._signals.held():
            for future in done:
                self._receive(future, going_on=self._signals.received is None)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self.study, self.caller)

    @cached_property
    def _spool(self) -> Spool | None:
        path = self.study._path
        if path is None or self.caller.simulator is None:
            return None
        generation = self.study._ledger.provenance.generation
        return Spool(path.with_name(f"{path.name}-results"), generation)

    def _has_room_for(self, job: _Job) -> bool:
        if job.alone or any(other.alone for other in self._running.values()):
            return not self._running
        return len(self._running) < (self.pool.size or math.inf)

    def _start(self, job: _Job) -> None:
        keep = None
        if self._spool is not None and not self.pool.inline:
            keep = partial(self._spool.write, job.number, job.x.tolist())
        call = self.caller.call_for(job.x, job.number, self.pool)
        future = self.pool.submit(attempt, call, keep)
        self._running[future] = job

    def _done(self) -> list[Future]:
        return [future for future in self._running if future.done()]

    def _receive(self, future: Future, going_on: bool) -> None:
        """Tell the result of a `future`. Unless the run is `going_on`, failures stay pending."""
        job = self._running.pop(future)
        cause = cause_of(future)
        if cause is None:
            self._finish(job, future.result(), going_on)
        elif going_on:
            self._handle_loss(job, cause)

    def _handle_loss(self, job: _Job, cause: BaseException) -> None:
        """Deal with a `job` that gave no outcome: end the run, try it alone, or fail its point."""
        if isinstance(cause, KeyboardInterrupt):
            raise cause
        kind = type(cause).__name__
        cannot_be_pickled = re.search("pickle|serializ", f"{kind} {cause}".lower())
        if cannot_be_pickled and not self._recorder.has_succeeded:
            raise InputError(f"The simulator cannot be sent to a worker: {cause}")
        if not (cannot_be_pickled or self.pool.blames_call(cause)):
            raise executor_error(cause)
        if self.pool.shares_processes and not (job.alone or cannot_be_pickled):
            self._waiting.append(job._replace(alone=True))  # it may have been a bystander
            return
        first_line = str(cause).strip().partition("\n")[0]
        outcome = Outcome(None, error=f"The worker died ({kind}): {first_line}", seconds=math.nan)
        self._finish(job, outcome, going_on=True)

    def _finish(self, job: _Job, outcome: Outcome, going_on: bool) -> None:
        """Tell the `outcome` of a `job`, or queue it for another try."""
        if outcome.stopped:  # its worker is closing, so another one is to run it
            self._waiting.appendleft(job)
            return
        evaluation = self._recorder.read(job.x, outcome)
        if not evaluation.failed:
            self._recorder.tell(evaluation, going_on)
        elif going_on and job.tries <= self.retries:
            self._waiting.appendleft(job._replace(tries=job.tries + 1))
        elif going_on:
            if job.tries > 1 and len(job.x) == 1:
                self.study._ledger.records.retried.add(job.number)
            self._recorder.tell(evaluation, going_on)
        if self._spool is not None:
            self._spool.discard(job.number)

    def _wind_up(self) -> None:
        """End the evaluations, and store every result that has come."""
        ledger = self.study._ledger
        try:
            self.pool.close()
        finally:
            for future in self._done():
                self._receive(future, going_on=False)
            self._recover()
            self._recorder.forget_side_effects(programs_too=False)
            with contextlib.suppress(StoreError):
                ledger.commit()
        # A function that runs on in the user's executor may still leave its result in the spool,
        # and a result that the study's file did not take has no other copy on disk.
        is_needed = self._running or len(self.study.pending) or ledger.store.behind
        if self._spool is not None and not is_needed:
            self._spool.remove()

    def _recover(self) -> None:
        """Tell the results that workers have left for points that are still pending."""
        if self._spool is None:
            return
        for number, rows, outcome in list(self._spool.read()):
            pending = self.study.pending
            pending_points = {tuple(point) for point in pending.tolist()}
            if all(tuple(row) in pending_points for row in rows):
                with contextlib.suppress(InputError):  # the simulator may have been repaired
                    self._finish(_Job(pending.new_tensor(rows), number), outcome, going_on=False)
