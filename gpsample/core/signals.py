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
    """A context in which SIGTERM and a closed terminal act like Ctrl-C.

    A signal for which the user's program has set a handler keeps that handler.

    Attributes:
        received: The number of the last signal that came, if any did.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._replaced_handlers: dict[int, Any] = {}
        self._holding = False
        self._pid = os.getpid()

    def __enter__(self) -> "Signals":
        if threading.current_thread() is not threading.main_thread():
            return self  # only the main thread may set handlers
        numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        for number in numbers:
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                self._replaced_handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._replaced_handlers.items():
            signal.signal(number, handler)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Put off a signal until the block is done."""
        was_holding = self._holding
        self._holding = True
        try:
            yield
        finally:
            self._holding = was_holding
        if not was_holding:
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
