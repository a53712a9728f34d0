"""Processes that cannot outlive their owner. Workers import this, so it must not import torch."""

import contextlib
import os
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterable

import psutil

_MARK = "GPSAMPLE_EVALUATION"
_SWEEPS = 10  # a process may start another just before it is killed
# The pipe closes when its owner dies, however that happens and on every system. Until then the
# watchdog has imported nothing, so it starts in 10 ms.
_WATCHDOG = f"""
import sys
pids = [int(word) for word in sys.stdin.read().split()]
import site; site.main()
from {__name__} import end_trees
end_trees(pids, sys.argv[1])
"""


class ProcessTree:
    """A worker or a program, with all that it starts. If this process dies, a watchdog ends them.

    Start the process with `environment` added to its own, and `release` the tree afterwards.
    """

    def __init__(self) -> None:
        self._mark = uuid.uuid4().hex
        self._pids: list[int] = []
        self.environment = {_MARK: self._mark}
        self._watchdog = subprocess.Popen(
            [sys.executable, "-S", "-P", "-c", _WATCHDOG, self._mark],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            bufsize=0,
            start_new_session=True,  # out of reach of the terminal's signals
            creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
        )

    def add(self, pid: int) -> None:
        """Include the process `pid` and its group, even if it clears its environment."""
        self._pids.append(pid)
        assert self._watchdog.stdin is not None
        with contextlib.suppress(OSError):
            self._watchdog.stdin.write(b"%d\n" % pid)

    def end(self) -> None:
        """Kill them all."""
        end_trees(self._pids, self._mark)

    def release(self) -> None:
        """Stop watching."""
        with self._watchdog:
            self._watchdog.kill()


def end_trees(pids: Iterable[int], mark: str) -> None:
    """Kill `pids`, their groups, whatever has `mark` in its environment, and all descendants."""
    roots = list(pids)
    for _ in range(_SWEEPS):
        doomed = _with_descendants(roots + _marked(mark))
        _kill_groups(roots)
        for process in doomed:
            with contextlib.suppress(psutil.Error):
                process.kill()
        if not doomed:
            return
        roots = []


def _kill_groups(pids: list[int]) -> None:
    if not hasattr(os, "killpg"):  # Windows has no groups
        return
    for pid in pids:
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _marked(mark: str) -> list[int]:
    """The processes with `mark` in their environment.

    A daemon leaves both its group and its parent, but keeps its environment.
    """
    pids = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            if psutil.Process(pid).environ().get(_MARK) == mark:
                pids.append(pid)
    return pids


def _with_descendants(pids: list[int]) -> list[psutil.Process]:
    processes = []
    for pid in dict.fromkeys(pids):
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            processes += [process, *process.children(recursive=True)]
    return processes
