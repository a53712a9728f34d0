"""How many CPU threads a piece of work gets. The caller's setting is put back afterwards.

Threads wait for each other at the end of every operation, so one that has to share its core holds
up all the rest. Small work therefore gets one thread, and large work one for each idle core.
"""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

_LARGE = 2**18  # numbers in the work's matrices; below it, a second thread gains little
_WINDOW = 0.1  # seconds over which the load is measured; the system counts in hundredths
_ROUND_UP = 0.3  # so that a core which is idle for 70% of the time counts as free
_CGROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]  # cgroup 2 and 1


class _Clocks(NamedTuple):
    """Seconds since some moment in the past."""

    wall: float
    idle: float  # summed over the cores that this process may use
    thread: float  # the CPU time of the calling thread

    @classmethod
    def now(cls) -> "_Clocks":
        cores = psutil.cpu_times(percpu=True)
        allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(cores))
        idle = sum(core.idle for number, core in enumerate(cores) if number in allowed)
        return cls(time.monotonic(), idle, time.thread_time())


class _State(threading.local):
    """Each calling thread has one of these, as it has its setting in torch."""

    def __init__(self) -> None:
        self.most = 0  # the user's setting, while inside `threads_for`
        self.large = False  # whether the present work repays more than one thread
        self.free = 1  # cores, as last measured
        self.clocks: _Clocks | None = None


_state = _State()

# A new thread starts from whatever was set last, so it must not take our setting for the user's.
# This holds the user's setting for each thread that is inside `threads_for`.
_user_settings: dict[int, int] = {}
_lock = threading.Lock()


@contextmanager
def threads_for(elements: float = 0) -> Iterator[None]:
    """Suit the threads to work on matrices of so many `elements` in all. These may be nested."""
    is_outermost = _state.most == 0
    was_large = _state.large
    thread = threading.get_ident()
    if is_outermost:
        with _lock:
            _state.most = max([torch.get_num_threads(), *_user_settings.values()])
            _user_settings[thread] = _state.most
    try:
        _state.large = was_large or elements >= _LARGE
        follow_load()
        yield
    finally:
        _state.large = was_large
        if is_outermost:
            with _lock:
                _set(_user_settings.pop(thread))
            _state.most = 0
        else:
            follow_load()


def follow_load() -> None:
    """Choose the threads again. Long work calls this between its pieces."""
    if _state.most > 1:
        _set(min(_state.most, free_cores()) if _state.large else 1)


def free_cores() -> int:
    """Return how many cores were idle or ours a moment ago, or 1 until that is known."""
    before = _state.clocks
    if before is None or time.monotonic() > before.wall + _WINDOW:
        now = _Clocks.now()
        _state.clocks = now
        if before is not None:
            ours = (now.thread - before.thread) * torch.get_num_threads()
            available = now.idle - before.idle + ours
            cores = math.floor(available / (now.wall - before.wall) + _ROUND_UP)
            _state.free = max(1, min(allowed_cores(), cores))
    return _state.free


@cache
def allowed_cores() -> int:
    """Return how many cores this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for files in _QUOTA_FILES:
        with suppress(OSError, ValueError):  # no such file, or a quota of "max"
            quota, period = " ".join((_CGROUP / file).read_text() for file in files).split()
            if int(quota) > 0:
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def _set(count: int) -> None:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)
