"""What a worker does for one evaluation. Workers import this, so it must not import torch."""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from gpsample.core.errors import SimulatorError
from gpsample.running.command import end_tree


class Outcome(NamedTuple):
    """What came of one call."""

    result: Any
    error: str
    seconds: float


def attempt(call: Callable[[], Any]) -> Outcome:
    """Call a simulator, which may fail in any way."""
    started, result, error = time.perf_counter(), None, ""
    try:
        result = call()
    except SimulatorError as cause:
        error = str(cause)
    except (Exception, SystemExit) as cause:
        error = f"{type(cause).__name__}: {cause}"
    return Outcome(result, error, time.perf_counter() - started)


def serve(parent: int) -> None:
    """Prepare a worker process: it leaves Ctrl-C to its `parent`, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        end_tree(os.getpid())

    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()
