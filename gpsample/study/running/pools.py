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
_PROGRAMS_END, _RESULTS_ARRIVE = 5, 0.5  # seconds that a stopping run waits for an executor
_NO_WORKERS = 60  # seconds after which the user is told that a cluster is empty


class Workers:
    """Runs each call as it is submitted. Subclasses run `size` of them at once."""

    size: int | None = 1  # None if an executor does not say
    inline = True
    shares_processes = False  # whether one call's crash can take others with it

    def __init__(self) -> None:
        self._stop = threading.Event()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start `function(*arguments)`."""
        future = Future()
        future.set_result(function(*arguments))
        return future

    def wait(self, running: Collection[Future]) -> None:
        """Return once one of the `running` is done."""
        # A signal that reaches another thread does not wake this one, so it looks up now and then.
        while running and not any(future.done() for future in running):
            futures.wait(running, 0.2, futures.FIRST_COMPLETED)
            self._look()

    def stop_for(self, folder: Path) -> Stop:
        """What tells a program that runs within `folder` that the pool has closed."""
        return self._stop

    def blames_call(self, cause: BaseException) -> bool:
        """Whether the `cause` of a lost call is that the call killed its worker."""
        return False

    def close(self) -> None:
        """End whatever is still running."""
        self._stop.set()

    def _look(self) -> None:
        """Check on the workers while waiting."""


class Threads(Workers):
    """Threads that each wait for an external program."""

    inline = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self._executor = size, futures.ThreadPoolExecutor(size)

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
        if lost := not self.future.done() or self.future.exception() is not None:
            self.tree.end()
        self.executor.shutdown(kill_workers=lost)
        self.tree.release()


class Processes(Workers):
    """Worker processes, for a simulator that is a function."""

    inline = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self._workers = size, list[_Worker]()
        # OpenBLAS, MKL and torch all follow this one, unless the user has set one of their own.
        share = max(1, allowed_cores() // size)
        self._threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(share))}

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start `function(*arguments)`. The caller keeps at most `size` running."""
        import loky

        for worker in [worker for worker in self._workers if worker.future.done()]:
            with contextlib.suppress(futures.BrokenExecutor):
                worker.future = worker.executor.submit(function, *arguments)
                return worker.future
            self._workers.remove(worker)
            worker.close()
        environment = self._threads | (tree := ProcessTree()).environment
        executor = loky.ProcessPoolExecutor(1, initializer=serve, env=environment)
        self._workers.append(_Worker(executor, tree, executor.submit(function, *arguments)))
        return self._workers[-1].future

    def blames_call(self, cause: BaseException) -> bool:
        return not isinstance(cause, ExecutorError)

    def close(self) -> None:
        for worker in sorted(self._workers, key=lambda worker: worker.future.done()):
            worker.close()


class Borrowed(Workers):
    """A user's executor, which is left open."""

    inline = False

    def __init__(self, executor: Any, size: int | None) -> None:
        super().__init__()
        self.size, self._executor = size or getattr(executor, "_max_workers", None), executor
        self._futures: list[Future] = []  # the unfinished and the lost
        self._marker: Path | None = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        if not self._futures and _forks_after_cuda(self._executor):
            warn(
                "The executor forks, and a forked process cannot use CUDA once it has started; "
                "give it mp_context=multiprocessing.get_context('spawn')."
            )
        try:
            future = self._executor.submit(function, *arguments)
        except Exception as cause:  # each kind of executor has its own ways to be closed or lost
            (future := Future()).set_exception(cause)
        self._futures = [*(f for f in self._futures if not f.done() or cause_of(f)), future]
        return future

    def stop_for(self, folder: Path) -> Stop:
        self._marker = self._marker or folder.absolute() / f".stop-{uuid.uuid4().hex}"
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
        left, broken = self._unfinished, any(cause_of(f) for f in self._futures if f.done())
        for future in left:
            future.cancel()
        if left and not broken and self._marker is None:
            warn(f"{len(left)} calls may run on in the executor, which cannot end a function.")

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
        self._client, self.shares_processes = client, max(threads, default=1) > 1
        self._looked = self._staffed = time.monotonic()

    def blames_call(self, cause: BaseException) -> bool:
        """Dask tries a call on several workers, and gives up once it has killed them all."""
        return type(cause).__name__ == "KilledWorker"

    def _look(self) -> None:
        if (now := time.monotonic()) < self._looked + _NO_WORKERS / 10:
            return
        self._looked = now
        try:
            threads = self._client.nthreads().values()
        except Exception:  # the futures report a lost scheduler
            return
        if threads:
            self._staffed, self.shares_processes = now, max(threads) > 1
        elif now > self._staffed + _NO_WORKERS:
            self._staffed = math.inf  # once for each absence
            warn(
                f"The Dask cluster has had no worker for {_NO_WORKERS:g} s, and the run waits for "
                "one. Its jobs may be queued, or have reached their wall time."
            )


def _forks_after_cuda(executor: Any) -> bool:
    context, torch = getattr(executor, "_mp_context", None), sys.modules.get("torch")
    forks = context is not None and context.get_start_method() == "fork"
    started = getattr(executor, "_processes", None)  # before CUDA was, or with this warning
    return forks and not started and torch is not None and torch.cuda.is_initialized()


def executor_error(cause: BaseException) -> ExecutorError:
    """The error for a call that was lost through no fault of its own."""
    kept = "No result is lost, and the unfinished points are left for the next run."
    if isinstance(cause, ExecutorError):
        return ExecutorError(f"{cause} {kept}")
    said = str(cause).strip().partition("\n")[0].rstrip(".")
    if isinstance(cause, futures.CancelledError):
        said = said or "it cancelled the work, as Dask does when its scheduler is lost"
    elif isinstance(cause, futures.BrokenExecutor):
        kept += " If the simulator can crash, workers=N records that against its own point."
    return ExecutorError(f"The executor failed ({type(cause).__name__}: {said}). {kept}")


def cause_of(future: Future) -> BaseException | None:
    """Why a future that is done has no result; None if it has one."""
    return futures.CancelledError() if future.cancelled() else future.exception()


def open_pool(workers: int | None, executor: Any, external: bool) -> Workers:
    """The pool for `run`'s arguments."""
    size = None if workers is None else options.whole(workers, "workers", most=10_000)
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
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'gpsample[dask]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
