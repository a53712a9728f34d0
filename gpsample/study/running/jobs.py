"""What a worker does for one evaluation. Workers import this, so it must not import torch."""

import contextlib
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import psutil

from gpsample.core.errors import ExecutorError, SimulatorError
from gpsample.core.scrubbing import scrubbed
from gpsample.core.text import last_line_of

# A scheduler that ends a job signals its processes one by one. So before a killed one counts as a
# failure, the run gets these seconds to be signalled too.
GRACE = 0.3


class Outcome(NamedTuple):
    """What came of one call. If it was `stopped`, that says nothing of the point."""

    result: Any
    error: str
    seconds: float
    stopped: bool = False


class Stopped(Exception):
    """A program was ended because its result is no longer wanted, or could not be delivered."""


class Stop(Protocol):
    """What a running program's worker asks, to learn that it should be ended."""

    def is_set(self) -> bool: ...


@dataclass
class RemoteStop:
    """A `Stop` that can be sent to another process or machine.

    It is set once the `marker` file exists, the run's process has died, or Dask has given up the
    task, as it does when the client or the scheduler is lost.
    """

    marker: Path
    pid: int
    created: float

    def is_set(self) -> bool:
        """Whether to end the program."""
        return self.marker.exists() or self._orphaned() or _given_up_by_dask()

    @cached_property
    def _owner(self) -> psutil.Process | None:
        """The run's process, if it is on this machine."""
        with contextlib.suppress(psutil.Error):
            if abs((process := psutil.Process(self.pid)).create_time() - self.created) < 1:
                return process
        return None

    def _orphaned(self) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return self._owner is not None and self._owner.status() == psutil.STATUS_ZOMBIE
        return True


def attempt(call: Callable[[], Any], keep: Callable[[Outcome], None] | None = None) -> Outcome:
    """Call a simulator, which may fail in any way. A result goes to `keep` before it is sent."""
    started, result, error = time.perf_counter(), None, ""
    try:
        result = call()
    except Stopped:
        return Outcome(None, "", 0, stopped=True)
    except ExecutorError:
        raise
    except SimulatorError as cause:
        error = str(cause)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as cause:
        error = _of_program(cause)
    except (Exception, SystemExit) as cause:
        error = f"{type(cause).__name__}: {cause}"
    outcome = Outcome(result, error, time.perf_counter() - started)
    if keep is not None and result is not None:
        keep(outcome)
    return outcome


def _of_program(cause: subprocess.CalledProcessError | subprocess.TimeoutExpired) -> str:
    """Why a program that a function started has failed, with its last words if they were kept."""
    command = cause.cmd if isinstance(cause.cmd, list | tuple) else str(cause.cmd).split()
    output = cause.stderr or cause.output or ""
    if not isinstance(output, bytes):
        output = str(output).encode(errors="replace")
    said = scrubbed(last_line_of(output)[:5000], [str(word) for word in command])
    return f"{type(cause).__name__}: {cause} {said[:300]}".strip()


def serve() -> None:
    """Prepare a worker process: it leaves Ctrl-C and a closed terminal to its parent."""
    for name in {"SIGINT", "SIGHUP"} & {*dir(signal)}:
        if signal.getsignal(number := getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def _given_up_by_dask() -> bool:
    """Dask cannot end a task's thread, and only marks the task as cancelled."""
    try:
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (KeyError, ValueError, AttributeError):  # this is no Dask worker
        return False
    return task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed")
