"""Sending a study's points to a simulator, and telling the study what comes of them."""

import contextlib
import math
import os
import re
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from gpsample.core import GpsampleError, InputError, warn
from gpsample.core.errors import StoreError
from gpsample.core.signals import Signals
from gpsample.study.running.command import Command
from gpsample.study.running.formats import Formats
from gpsample.study.running.gradients import Differentiated, Way, WithGradients
from gpsample.study.running.identity import Simulator, identity_of
from gpsample.study.running.jobs import GRACE, Outcome, attempt
from gpsample.study.running.pools import Future, Workers, cause_of, executor_error
from gpsample.study.running.reparse import folder_beside
from gpsample.study.running.spool import Spool
from gpsample.study.study import Study

_NO_GRADIENTS = (
    "The simulator gave no gradients; have it return a pair of its result and them, or a dict with "
    "the key 'gradients', or write it in torch throughout."
)


class _Job(NamedTuple):
    x: Tensor  # [q, d]; one point unless the simulator is vectorized
    number: int
    tries: int = 1
    alone: bool = False  # whether nothing may run beside it


def ways_of(
    gradients: bool | Way, simulator: Simulator | None, vectorized: bool
) -> tuple[Way, ...]:
    """The ways in which to try for `gradients`, in order."""
    if gradients not in (False, True, "result", "autograd"):
        raise InputError(
            f"gradients must be True, False, 'result' or 'autograd', not {gradients!r}."
        )
    if isinstance(simulator, Command) and gradients == "autograd":
        raise InputError("A program has no autograd; have it print its gradients in its JSON.")
    if not gradients or simulator is None:
        return ()
    if isinstance(gradients, str) or isinstance(simulator, Command):
        return ("autograd",) if gradients == "autograd" else ("result",)
    # A function of plain numbers may do something silently wrong with tensors, so those come last.
    return ("autograd", "result") if vectorized else ("result", "autograd")


@dataclass(eq=False)
class Dispatcher:
    """Keeps up to the pool's size of evaluations running."""

    study: Study
    simulator: Simulator | None
    pool: Workers
    vectorized: bool
    retries: int
    ways: tuple[Way, ...] = ()  # to the gradients; the first that works is kept
    _differentiates: bool = False
    _has_result: bool = False
    _waiting: deque[_Job] = field(default_factory=deque)
    _running: dict[Future, _Job] = field(default_factory=dict)
    _signals: Signals = field(default_factory=Signals)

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
                with contextlib.suppress(GpsampleError, KeyboardInterrupt), self._signals.held():
                    self._wind_up()
                raise
            with self._signals.held():
                self._wind_up()

    @property
    def out(self) -> int:
        """How many points have been sent and not yet told."""
        return sum(len(job.x) for job in (*self._waiting, *self._running.values()))

    def send(self, x: Tensor) -> None:
        """Queue the pending points `x` [q, d]. They start at the next `collect`."""
        numbers = iter(self.study._numbers_of(x))
        if isinstance(self.simulator, Command):
            rounded = Formats.of(self.simulator, self.study.space).rounded(x)
            self.study._ledger.move_pending(x, rounded)
            x = rounded
        parts = x.tensor_split(self.pool.size or 1) if self.vectorized else x.split(1)
        self._waiting += (
            _Job(part, min(islice(numbers, len(part)))) for part in parts if len(part)
        )

    def collect(self) -> None:
        """Start what there is room for, wait for a result, and tell all that have come."""
        while self._waiting and self._has_room_for(self._waiting[0]):
            self._signals.check()
            with contextlib.nullcontext() if self.pool.inline else self._signals.held():
                job, keep = self._waiting.popleft(), None
                if self._spool is not None and not self.pool.inline:
                    keep = partial(self._spool.write, job.number, job.x.tolist())
                self._running[self.pool.submit(attempt, self._call(job), keep)] = job
        self.pool.wait(self._running)
        done = [future for future in self._running if future.done()]
        if any(map(cause_of, done)):
            time.sleep(GRACE)
        with self._signals.held():
            for future in done:
                self._receive(future, going_on=self._signals.received is None)

    def _has_room_for(self, job: _Job) -> bool:
        alone = job.alone or any(other.alone for other in self._running.values())
        return len(self._running) < (1 if alone else self.pool.size or math.inf)

    def _receive(self, future: Future, going_on: bool) -> None:
        """Tell the result of a `future`. Unless the run is `going_on`, failures stay pending."""
        job, cause = self._running.pop(future), cause_of(future)
        if cause is None:
            return self._tell(job, future.result(), going_on)
        if not going_on:
            return None
        if isinstance(cause, KeyboardInterrupt):
            raise cause
        unsent = re.search("pickle|serializ", f"{type(cause).__name__} {cause}".lower())
        if unsent and not self._succeeded:
            raise InputError(f"The simulator cannot be sent to a worker: {cause}")
        if not (unsent or self.pool.blames_call(cause)):
            raise executor_error(cause)
        if self.pool.shares_processes and not (job.alone or unsent):
            return self._waiting.append(job._replace(alone=True))  # it may have been a bystander
        said = str(cause).strip().partition("\n")[0]
        error = f"The worker died ({type(cause).__name__}): {said}"
        return self._tell(job, Outcome(None, error, math.nan), going_on)

    def _wind_up(self) -> None:
        try:
            self.pool.close()
        finally:
            for future in [future for future in self._running if future.done()]:
                self._receive(future, going_on=False)
            self._recover()
            self._forget_side_effects(programs_too=False)
            with contextlib.suppress(StoreError):
                self.study._ledger.commit()
        # A function that runs on in the user's executor may still leave its result there.
        if self._spool is not None and not (self._running or len(self.study.pending)):
            self._spool.remove()

    def _forget_side_effects(self, programs_too: bool) -> None:
        """Stop comparing what the simulator's own runs change, such as a counter or a log.

        A function may write a script for each run. One that changes later on has been edited.
        """
        if self.simulator is not None:
            now = identity_of(self.simulator).fingerprint
            self.study._ledger.provenance.forget_changes(now, programs_too)

    def _recover(self) -> None:
        """Tell the results that workers have left for points that are still pending."""
        for number, rows, outcome in [] if self._spool is None else [*self._spool.read()]:
            pending = self.study.pending
            if {*map(tuple, rows)} <= {*map(tuple, pending.tolist())}:
                with contextlib.suppress(InputError):  # the simulator may have been repaired
                    self._tell(_Job(pending.new_tensor(rows), number), outcome, going_on=False)

    @property
    def _succeeded(self) -> bool:
        """Whether every output that is needed has been given once, a new one too."""
        outputs = self.study._assessment.results.observed.outputs
        return bool(outputs.isfinite().any(-1).all())

    def _tell(self, job: _Job, outcome: Outcome, going_on: bool) -> None:
        result, error, seconds, stopped = outcome
        if stopped:  # its worker is closing, so another one is to run it
            return self._waiting.appendleft(job)
        result, gradients, way = self._differentiated(result)
        failure = [math.nan] * len(job.x)
        result = failure if result is None and self.simulator is not None else result
        try:
            failed = self.study._has_failure(result, len(job.x), job.x)
        except InputError as cause:
            # Before any success this is a mistake in the set-up, and not worth another run.
            if not self._succeeded:
                raise InputError(
                    f"Cannot use the simulator's result {result!r:.300}. {cause}"
                ) from None
            result, error, failed = failure, str(cause), True
        if not (failed or self._has_result):  # now, in case the run is killed
            self._forget_side_effects(programs_too=not isinstance(self.simulator, Command))
            self._has_result = True
        if failed and going_on and job.tries <= self.retries:
            self._waiting.appendleft(job._replace(tries=job.tries + 1))
        elif going_on or not failed:
            if failed and job.tries > 1 and len(job.x) == 1:
                self.study._ledger.records.retried.add(job.number)
            seconds /= len(job.x)
            tell = partial(
                self.study.tell,
                job.x,
                result,
                seconds=seconds,
                error=self._located(error),
                keep_unstored=True,
            )
            self._tell_gradients(tell, gradients, way is not None or failed or not going_on)
        return None if self._spool is None else self._spool.discard(job.number)

    def _located(self, error: str) -> str:
        """`error`, with a program's folder of evaluations as seen from the study's own."""
        if not (error and isinstance(self.simulator, Command) and self.study._path):
            return error
        if not self._folder.is_relative_to(self.simulator.directory):
            return error  # the way there would show the folders between
        if not self.study._path.is_relative_to(self.simulator.directory):
            return error
        nearby = os.path.relpath(self._folder, self.study._path.parent)
        return error.replace(f"(see {self._folder}", f"(see {nearby}")

    def _differentiated(self, result: Any) -> Differentiated:
        if not self.ways or result is None:
            return Differentiated(result)
        is_program = isinstance(self.simulator, Command)
        found = Differentiated.of(result) if is_program else Differentiated(*result)
        self.ways = self.ways if found.way is None else (found.way,)
        return found

    def _tell_gradients(self, tell: Callable[..., None], gradients: Any, expected: bool) -> None:
        """Tell a result, whatever is wrong with its gradients. At first, that ends the run."""
        fault = "" if expected or not self.ways else _NO_GRADIENTS
        try:
            tell(gradients=gradients)
        except InputError as cause:
            fault = f"Cannot use the simulator's gradients. {cause}"
            tell()
        self._differentiates |= not fault and gradients is not None
        if fault and not self._differentiates:
            raise InputError(fault)
        if fault and gradients is not None:
            warn(fault)

    def _call(self, job: _Job) -> Callable[[], Any]:
        simulator, space = self.simulator, self.study.space
        if simulator is None:
            return type(None)
        if isinstance(simulator, Command):
            stop = self.pool.stop_for(self._folder)
            folder = self._folder / f"{job.number:05}"
            return partial(simulator.run, space.point(job.x[0]), folder, stop)
        point: Any = space.point(job.x[0]) if space.named else job.x[0].numpy().copy()
        point = job.x.clone() if self.vectorized else point
        if self.ways:
            return WithGradients(simulator, point, self.ways)
        return partial(simulator, **point) if isinstance(point, dict) else partial(simulator, point)

    @cached_property
    def _spool(self) -> Spool | None:
        if (path := self.study._path) is None or self.simulator is None:
            return None
        generation = self.study._ledger.provenance.generation
        return Spool(path.with_name(f"{path.name}-results"), generation)

    @cached_property
    def _folder(self) -> Path:
        assert isinstance(self.simulator, Command)
        if self.simulator.folder is not None:
            return self.simulator.folder
        if (path := self.study._path) is None:
            return Path(tempfile.mkdtemp(prefix="gpsample-"))
        return folder_beside(path)
