"""Where evaluations run: here, in threads, in worker processes, or on someone else's executor."""

import contextlib
import math
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Collection
from concurrent import futures
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from gpsample.core import options
from gpsample.core.errors import ExecutorError, InputError, warn
from gpsample.study.running.jobs import RemoteStop, Stop, serve
from gpsample.study.running.processes import ProcessTree
from gpsample_kernels.threads import allowed_cores

Future = futures.Future[Any]
# The seconds that a stopping run waits for an executor's programs to end, and for its results.
_PROGRAMS_END = 5
_RESULTS_ARRIVE = 0.5
_LONGEST_SLEEP = 0.2  # seconds, while waiting for a result
_MOST_WORKERS = 10_000
_NO_WORKERS = 60  # seconds after which the user is told that a cluster is empty


class Workers:
    """Runs each call as it is submitted. Subclasses run several at once.

    Attributes:
        size: How many calls run at once; None if an executor does not say.
        inline: Whether a call runs within `submit`.
        shares_processes: Whether one call's crash can take others with it.
    """

    size: int | None = 1
    inline = True
    shares_processes = False

    def __init__(self) -> None:
        self._stop = threading.Event()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start `function(*arguments)`, and return its future."""
        future = Future()
        future.set_result(function(*arguments))
        return future

    def wait(self, running: Collection[Future]) -> None:
        """Return once one of the `running` is done."""
        # A signal that reaches another thread does not wake this one, so it looks up now and then.
        while running and not any(future.done() for future in running):
            futures.wait(running, timeout=_LONGEST_SLEEP, return_when=futures.FIRST_COMPLETED)
            self._check_workers()

    def stop_for(self, folder: Path) -> Stop:
        """Return what tells a program that runs within `folder` that the pool has closed."""
        return self._stop

    def blames_call(self, cause: BaseException) -> bool:
        """Return whether the `cause` of a lost call is that the call killed its worker."""
        return False

    def close(self) -> None:
        """End whatever is still running."""
        self._stop.set()

    def _check_workers(self) -> None:
        """Check on the workers while waiting."""


class Threads(Workers):
    """Threads that each wait for an external program."""

    inline = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self._executor = futures.ThreadPoolExecutor(size)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        return self._executor.submit(function, *arguments)

    def close(self) -> None:
        super().close()
        self._executor.shutdown(cancel_futures=True)


@dataclass
class _Worker:
    """A process with a loky executor of its own, as a death fails all that an executor holds."""

    executor: Any
    tree: ProcessTree
    future: Future

    def close(self) -> None:
        is_lost = not self.future.done() or self.future.exception() is not None
        if is_lost:
            self.tree.end()
        self.executor.shutdown(kill_workers=is_lost)
        self.tree.release()


class Processes(Workers):
    """Worker processes, for a simulator that is a function."""

    inline = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self._workers: list[_Worker] = []
        # OpenBLAS, MKL and torch all follow this one, unless the user has set one of their own.
        share = max(1, allowed_cores() // size)
        self._threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(share))}

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start `function(*arguments)`. The caller keeps at most `size` running."""
        import loky

        idle = [worker for worker in self._workers if worker.future.done()]
        for worker in idle:
            with contextlib.suppress(futures.BrokenExecutor):
                worker.future = worker.executor.submit(function, *arguments)
                return worker.future
            self._workers.remove(worker)
            worker.close()

        tree = ProcessTree()
        environment = self._threads | tree.environment
        executor = loky.ProcessPoolExecutor(1, initializer=serve, env=environment)
        future = executor.submit(function, *arguments)
        self._workers.append(_Worker(executor, tree, future))
        return future

    def blames_call(self, cause: BaseException) -> bool:
        return not isinstance(cause, ExecutorError)

    def close(self) -> None:
        busy_first = sorted(self._workers, key=lambda worker: worker.future.done())
        for worker in busy_first:
            worker.close()


class Borrowed(Workers):
    """A user's executor, which is left open."""

    inline = False

    def __init__(self, executor: Any, size: int | None) -> None:
        super().__init__()
        self.size = size or getattr(executor, "_max_workers", None)
        self._executor = executor
        self._futures: list[Future] = []  # the unfinished and the lost
        self._marker: Path | None = None  # a file whose presence tells the programs to end

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        if not self._futures and _forks_after_cuda(self._executor):
            warn(
                "The executor forks, and a forked process cannot use CUDA once it has started; "
                "give it mp_context=multiprocessing.get_context('spawn')."
            )
        try:
            future = self._executor.submit(function, *arguments)
        except Exception as cause:  # each kind of executor has its own ways to be closed or lost
            future = Future()
            future.set_exception(cause)
        self._futures = [other for other in self._futures if not other.done() or cause_of(other)]
        self._futures.append(future)
        return future

    def stop_for(self, folder: Path) -> Stop:
        if self._marker is None:
            self._marker = folder.absolute() / f".stop-{uuid.uuid4().hex}"
        return RemoteStop(self._marker, os.getpid(), psutil.Process().create_time())

    def close(self) -> None:
        """End the programs, and cancel what has not started. Nothing can end a function."""
        if self._marker is not None and self._unfinished:
            with contextlib.suppress(OSError):
                self._marker.parent.mkdir(parents=True, exist_ok=True)
                self._marker.touch()
                if not futures.wait(self._unfinished, _PROGRAMS_END).not_done:
                    self._marker.unlink()
        futures.wait(self._unfinished, _RESULTS_ARRIVE)
        unfinished = self._unfinished
        is_broken = any(cause_of(future) for future in self._futures if future.done())
        for future in unfinished:
            future.cancel()
        if unfinished and not is_broken and self._marker is None:
            count = len(unfinished)
            warn(f"{count} calls may run on in the executor, which cannot end a function.")

    @property
    def _unfinished(self) -> list[Future]:
        return [future for future in self._futures if not future.done()]


class Cluster(Borrowed):
    """A user's Dask client."""

    def __init__(self, client: Any, size: int | None) -> None:
        try:
            threads = client.nthreads().values()
        except Exception as cause:
            raise executor_error(cause) from None
        super().__init__(client.get_executor(pure=False), size or sum(threads) or None)
        self.shares_processes = max(threads, default=1) > 1
        self._client = client
        self._last_check = time.monotonic()
        self._last_had_workers = self._last_check

    def blames_call(self, cause: BaseException) -> bool:
        """Dask tries a call on several workers, and gives up once it has killed them all."""
        return type(cause).__name__ == "KilledWorker"

    def _check_workers(self) -> None:
        now = time.monotonic()
        if now < self._last_check + _NO_WORKERS / 10:
            return
        self._last_check = now
        try:
            threads = self._client.nthreads().values()
        except Exception:  # the futures report a lost scheduler
            return
        if threads:
            self._last_had_workers = now
            self.shares_processes = max(threads) > 1
        elif now > self._last_had_workers + _NO_WORKERS:
            self._last_had_workers = math.inf  # to warn once for each absence
            warn(
                f"The Dask cluster has had no worker for {_NO_WORKERS:g} s, and the run waits for "
                "one. Its jobs may be queued, or have reached their wall time."
            )


def _forks_after_cuda(executor: Any) -> bool:
    """Whether the `executor` is about to fork a process in which CUDA has started."""
    context = getattr(executor, "_mp_context", None)
    if context is None or context.get_start_method() != "fork":
        return False
    if getattr(executor, "_processes", None):  # it forked before CUDA started, or with the warning
        return False
    torch = sys.modules.get("torch")
    return torch is not None and torch.cuda.is_initialized()


def executor_error(cause: BaseException) -> ExecutorError:
    """Return the error for a call that was lost through no fault of its own."""
    advice = "No result is lost, and the unfinished points are left for the next run."
    if isinstance(cause, ExecutorError):
        return ExecutorError(f"{cause} {advice}")
    reason = str(cause).strip().partition("\n")[0].rstrip(".")
    if isinstance(cause, futures.CancelledError):
        reason = reason or "it cancelled the work, as Dask does when its scheduler is lost"
    elif isinstance(cause, futures.BrokenExecutor):
        advice += " If the simulator can crash, workers=N records that against its own point."
    return ExecutorError(f"The executor failed ({type(cause).__name__}: {reason}). {advice}")


def cause_of(future: Future) -> BaseException | None:
    """Return why a future that is done has no result; None if it has one."""
    return futures.CancelledError() if future.cancelled() else future.exception()


def open_pool(workers: int | None, executor: Any, external: bool) -> Workers:
    """Return the pool for `run`'s arguments. `external` says that the simulator is a program."""
    size = None if workers is None else options.whole(workers, "workers", most=_MOST_WORKERS)
    if hasattr(executor, "get_executor"):
        return Cluster(executor, size)
    if hasattr(executor, "submit"):
        return Borrowed(executor, size)
    if executor is not None:
        raise InputError(f"executor must be an Executor or a Dask client, not {executor!r}.")
    if external:
        return Threads(size or 1)
    return Workers() if size is None else Processes(size)


def connect(address: str) -> Any:
    """Return a client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'gpsample[dask]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
