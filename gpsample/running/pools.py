"""Where evaluations run: here, in threads, in worker processes, or on someone else's executor."""

import os
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.running.jobs import serve


class Pool:
    """Runs each call as it is submitted. Subclasses run `size` of them at once."""

    size: int | None = 1  # None if an executor does not say

    def __init__(self) -> None:
        self.stop = threading.Event()  # set when the run is over, for external programs to see

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "futures.Future[Any]":
        """Start `function(*arguments)`."""
        future: futures.Future[Any] = futures.Future()
        future.set_result(function(*arguments))
        return future

    def close(self) -> None:
        """End whatever is still running."""
        self.stop.set()


class Threads(Pool):
    """For external programs, which are processes already."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self._executor = size, futures.ThreadPoolExecutor(size)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "futures.Future[Any]":
        """See `Pool`."""
        return self._executor.submit(function, *arguments)

    def close(self) -> None:
        """See `Pool`."""
        super().close()
        self._executor.shutdown(cancel_futures=True)


class Processes(Pool):
    """Each worker has a loky executor of its own, as a death fails all that an executor holds."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self._workers = size, list[tuple[Any, "futures.Future[Any]"]]()
        threads = str(max(1, (os.cpu_count() or 1) // size))
        names = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"
        self._environment = {name: os.environ.get(name, threads) for name in names}

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "futures.Future[Any]":
        """See `Pool`. The caller keeps at most `size` running."""
        import loky

        idle = next((pair for pair in self._workers if pair[1].done()), None)
        if idle is not None:
            self._workers.remove(idle)
            try:
                self._workers.append((idle[0], idle[0].submit(function, *arguments)))
                return self._workers[-1][1]
            except futures.BrokenExecutor:
                idle[0].shutdown(wait=False)
        settings = {"initializer": serve, "initargs": (os.getpid(),), "env": self._environment}
        executor = loky.ProcessPoolExecutor(1, **settings)
        self._workers.append((executor, executor.submit(function, *arguments)))
        return self._workers[-1][1]

    def close(self) -> None:
        """See `Pool`."""
        for executor, future in self._workers:
            executor.shutdown(wait=False, kill_workers=not future.done())
        for executor, _ in self._workers:
            executor.shutdown()


class Borrowed(Pool):
    """A user's executor or Dask client, which is left open."""

    def __init__(self, executor: Any, size: int | None) -> None:
        super().__init__()
        self._futures: list[futures.Future[Any]] = []
        if hasattr(executor, "get_executor"):
            known = sum(executor.nthreads().values())
            executor = executor.get_executor(pure=False)
        elif hasattr(executor, "submit"):
            known = getattr(executor, "_max_workers", None)
        else:
            raise InputError(f"executor must be an Executor or a Dask client, not {executor!r}.")
        self.size, self._executor = size or known or None, executor

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "futures.Future[Any]":
        """See `Pool`."""
        future = self._executor.submit(function, *arguments)
        self._futures = [*(f for f in self._futures if not f.done()), future]
        return future

    def close(self) -> None:
        """Cancel what has not started."""
        for future in self._futures:
            future.cancel()


def open_pool(workers: int | None, executor: Any, external: bool) -> Pool:
    """The pool for `run`'s arguments."""
    size = None if workers is None else options.whole(workers, "workers", most=10_000)
    if executor is not None:
        return Borrowed(executor, size)
    if external:
        return Threads(size or 1)
    return Pool() if size is None else Processes(size)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'gpsample[dask]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
