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
_LONGEST_QUOTE = 300  # characters of a program's output in an error
_LONGEST_SCRUBBED = 5000  # far more, so that the cut leaves no half of a secret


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
        """Return whether to end the program."""
        return self.marker.exists() or self._orphaned() or _given_up_by_dask()

    @cached_property
    def _owner(self) -> psutil.Process | None:
        """The run's process, if it is on this machine."""
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if abs(process.create_time() - self.created) < 1:  # or it only has the same pid
                return process
        return None

    def _orphaned(self) -> bool:
        """Whether the run's process was on this machine, and has died."""
        with contextlib.suppress(psutil.NoSuchProcess):
            return self._owner is not None and self._owner.status() == psutil.STATUS_ZOMBIE
        return True


def attempt(call: Callable[[], Any], keep: Callable[[Outcome], None] | None = None) -> Outcome:
    """Call a simulator, which may fail in any way, and return what came of it.

    A result goes to `keep` before it is returned.
    """
    started = time.perf_counter()
    result = None
    error = ""
    try:
        result = call()
    except Stopped:
        return Outcome(None, error="", seconds=0, stopped=True)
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
    words = [str(word) for word in command]
    quote = scrubbed(last_line_of(output)[:_LONGEST_SCRUBBED], words)[:_LONGEST_QUOTE]
    return f"{type(cause).__name__}: {cause} {quote}".strip()


def serve() -> None:
    """Prepare a worker process: it leaves Ctrl-C and a closed terminal to its parent."""
    for name in ("SIGINT", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _do_nothing)


def _do_nothing(number: int, frame: object) -> None:
    """A signal handler. Unlike ignoring the signal, it is not inherited by a program."""


def _given_up_by_dask() -> bool:
    """Dask cannot end a task's thread, and only marks the task as cancelled."""
    try:
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (KeyError, ValueError, AttributeError):  # this is no Dask worker
        return False
    return task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed")
