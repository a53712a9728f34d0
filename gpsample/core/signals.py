"""Turning each request to end into an exception, at a moment when that loses nothing."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

from gpsample.core.errors import Terminated

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # the last two are not on every system


class Signals:
    """Within it, SIGTERM and a closed terminal act like Ctrl-C. A program's own handlers stay."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._before: dict[int, Any] = {}
        self._holding, self._pid = False, os.getpid()

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._before[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Put off a signal until the block is done."""
        outer, self._holding = self._holding, True
        try:
            yield
        finally:
            self._holding = outer
        if not outer:
            self.check()

    def check(self) -> None:
        """Raise the signal that has come, if any. Someone may have swallowed it the first time."""
        if self.received is not None:
            raise KeyboardInterrupt if self.received == signal.SIGINT else Terminated

    def _receive(self, number: int, _: object) -> None:
        if os.getpid() != self._pid:  # an executor's forked worker, which must still be able to end
            self.__exit__()
            signal.raise_signal(number)
        self.received = number
        if not self._holding:
            self.check()
