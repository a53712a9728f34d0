"""What the benchmarks share: their options, and how they print a figure."""

import argparse
import ctypes
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from tabulate import tabulate

ROOT = Path(__file__).parents[1]
STORE = ROOT / "runs" / "peers"  # of the runs that take other libraries hours
DATA = Path(os.environ.get("GPSAMPLE_DATA", "data"))  # the measured tables
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS", "RAYON")}
T = TypeVar("T")


def arguments(description: str | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    """The options of every benchmark. One that has `parts` can run some of them alone."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    if parts:
        parser.add_argument("--only", nargs="+", choices=[*parts], default=[*parts])
    return parser.parse_args()


def run_parts(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    """Run the `parts` that the command line asks for."""
    options = arguments(description, [part.__name__ for part in parts])
    for part in parts:
        if part.__name__ in options.only:
            part(options)


def seeds(options: argparse.Namespace, count: int = 20) -> range:
    """`count` seeds, or two in quick mode."""
    return range(options.first_seed, options.first_seed + (2 if options.quick else count))


def shared(options: argparse.Namespace, count: int = 20) -> dict[str, Any]:
    """The arguments of `gs.compare` that come from the command line."""
    return {"seeds": seeds(options, count), "device": options.device}


def timed(work: Callable[..., T], *inputs: object, **named: object) -> tuple[T, float]:
    """The result of `work` and the seconds that it took, until a GPU has finished too."""

    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

    started = now()
    return work(*inputs, **named), now() - started


def cpu_timed(work: Callable[..., T], *inputs: object, **named: object) -> tuple[T, float]:
    """Like `timed`, but in CPU time unless a GPU is in use. Other programs then matter less."""
    if torch.cuda.is_initialized():
        return timed(work, *inputs, **named)
    started = time.process_time()
    return work(*inputs, **named), time.process_time() - started


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch and the BLAS libraries to one thread; and egobox, unless it has run already."""
    from threadpoolctl import threadpool_limits

    os.environ["RAYON_NUM_THREADS"] = "1"
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


def measured(work: Callable[..., T], *inputs: object, **named: object) -> tuple[T, float, float]:
    """Like `timed`, and then how far the memory rose meanwhile in GB, on a GPU if one is in use."""
    _release_memory()
    time.sleep(0.3)  # the last library's threads spin for a while, and would slow this one
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        return *timed(work, *inputs, **named), (torch.cuda.max_memory_allocated() - before) / 1e9
    Path("/proc/self/clear_refs").write_text("5")  # Linux starts the peak afresh
    before = _peak()
    return *timed(work, *inputs, **named), _peak() - before


def _release_memory() -> None:
    """Hand freed memory back, or the next work would reuse it and seem to need none."""
    ctypes.CDLL(None).malloc_trim(0)


def _peak() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def alone(code: str) -> tuple[str, float]:
    """What `code` prints in a process of its own, and the peak memory of that in GB."""
    # getrusage would report the parent's peak, which Linux hands down.
    peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run([sys.executable, "-c", code + peak], check=True, stdout=subprocess.PIPE)
    *lines, size = done.stdout.decode().splitlines()
    return "\n".join(lines), int(size) * 1024 / 1e9


def spread(values: Any, form: str) -> str:
    """The median of `values`, with their range."""
    return f"{median(values):{form}} ({values.min():{form}} to {values.max():{form}})"


def median(values: Any) -> float:
    """The median, halfway between the middle two of an even number."""
    return statistics.median(values.tolist())


def report(what: str, measured: str) -> None:
    """Print one figure."""
    print(f"{what}: {measured}", flush=True)


def markdown(rows: Iterable[Iterable[str]]) -> str:
    """A table whose first row is its header."""
    return tabulate([*rows], "firstrow", "github", disable_numparse=True)


def rewrite(page: str, name: str, text: str) -> None:
    """Put the tables in `text` between the markers called `name` in a `page` of the manual."""
    path, text = ROOT / "docs" / page, re.sub("-{4,}", "---", re.sub(" +", " ", text))
    before, marker, rest = path.read_text("utf-8").partition(f"<!-- {name} -->\n")
    path.write_text(f"{before}{marker}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


def show(
    options: argparse.Namespace, page: str, name: str, rows: list[list[str]], more: str = ""
) -> None:
    """Print a table, and unless the run was a quick one `rewrite` it in the manual."""
    print(text := markdown(rows) + more, flush=True)
    if not options.quick:
        rewrite(page, name, text)
