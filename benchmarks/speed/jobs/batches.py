"""Batches of ten in few and many inputs, beside BoTorch; and all work beside the last release."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from argparse import Namespace
from functools import cache
from io import BytesIO
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import ONE_THREAD, ROOT, cpu_timed, one_thread, timed
from benchmarks.peers import botorch_loops
from benchmarks.speed import workloads
from benchmarks.speed.jobs import Row, Rows
from benchmarks.speed.workloads import BATCH, WORKLOADS, Batches

RELEASE = "6c256b8"  # 0.3.0
# How many times as fast as the release each workload is to be.
TARGETS = dict.fromkeys(WORKLOADS, 3) | {
    "`ei`, 6 inputs": 6,
    "A criterion of your own, 6 inputs": 6,
    "`ei`, 100 inputs": 4,
    "`ei`, 1,000 inputs": 4,
}
_WITH_SHARE = [name for name, target in TARGETS.items() if target > 3]
_LIKE_QEI = ("ei", "qei", None)  # the strategies that BoTorch's qLogEI is a peer of


def batches(options: Namespace) -> Rows:
    """One seed's step of ten points."""
    peak = _peak_rate()
    for name, workload in WORKLOADS.items():
        if not isinstance(workload, Batches):
            continue
        ours = _figures(name, options.first_seed, options.quick, options.device, ROOT)
        notes = f"{workload.seeds} seeds, {workload.initial} to {workload.budget} samples"
        if name in _WITH_SHARE:
            notes += f"; {ours['multiplications'] / ours['seconds'] / peak:.0%} of the peak"
        seconds = ours["seconds"] / ours["steps"]
        if workload.strategy in _LIKE_QEI and not (options.quick and workload.dim > 6):
            middle = (workload.initial + workload.budget) // 2
            theirs = _botorch_step(workload.dim, middle, options.first_seed, options.quick)
            yield Row(name, seconds, "BoTorch", theirs, notes)
        else:
            yield Row(name, seconds, notes=notes)


def release(options: Namespace) -> Rows:
    """Each workload, and the start of a command, beside the last release's."""
    with tempfile.TemporaryDirectory() as folder:
        if not _unpack_release(Path(folder)):
            print(f"The release is left out, as git has no commit {RELEASE}.", file=sys.stderr)
            return
        settings = options.first_seed, options.quick, options.device
        for name in list(WORKLOADS)[:1] if options.quick else WORKLOADS:
            ours = _figures(name, *settings, ROOT)
            theirs = _figures(name, *settings, Path(folder))
            notes = f"Memory × {ours['bytes'] / theirs['bytes']:.2f}"
            if "regret" in ours:
                notes += f"; regret {ours['regret']:.1g} against {theirs['regret']:.1g}"
            times = [figures["seconds"] / figures["steps"] for figures in (ours, theirs)]
            yield Row(name, times[0], "0.3.0", times[1], notes, target=TARGETS[name])

        turns = [[_small_run(root) for root in (ROOT, Path(folder))] for _ in range(4)]
        ours, theirs = np.median(turns[1:], 0)  # the first compiles Python's modules
        yield Row("A whole command of one step", ours, "0.3.0", theirs, "At most 0.5 s more")


def first_use(options: Namespace) -> Rows:
    """What an empty cache adds to a command."""
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (_small_run(ROOT, GPSAMPLE_CACHE=folder) for _ in range(2))
    yield Row("Compiling, on first use", cold - warm)


@cache
def _figures(name: str, first_seed: int, quick: bool, device: str, root: Path) -> dict[str, float]:
    """What `workloads.measure` gives on one thread, with the gpsample in the folder `root`."""
    settings = json.dumps([name, first_seed, quick, device])
    return json.loads(_python(root, workloads.__file__, settings, **ONE_THREAD))


def _small_run(root: Path, **environment: str) -> float:
    """The seconds that `gpsample run` takes for a design, one more point and its page."""
    command = ["run", "branin", "--goal=min", "--initial=10", "--budget=11", "--out=run"]
    started = time.perf_counter()
    _python(root, "-m", "gpsample", *command, **environment)
    return time.perf_counter() - started


def _python(root: Path, *arguments: str, **environment: str) -> str:
    """What Python prints in an empty folder, with the gpsample in the folder `root`."""
    path = os.pathsep.join([str(root), str(root / "kernels")])
    environment = os.environ | environment | {"PYTHONPATH": path}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", *arguments]
        done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _unpack_release(folder: Path) -> bool:
    command = ["git", "archive", RELEASE, "gpsample", "kernels"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode == 0:
        with tarfile.open(fileobj=BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return done.returncode == 0


@cache
def _botorch_step(dim: int, samples: int, seed: int, quick: bool) -> float:
    """The lesser CPU time of two of BoTorch's steps, after so many random `samples`."""
    problem = Batches(None, dim, 1, samples, samples).problem
    x = torch.rand(samples, dim, generator=torch.Generator().manual_seed(seed)).double()
    loop = botorch_loops.Lean([(0, 1)] * dim, seed)
    loop.tell(x, problem(x))
    with one_thread():
        return min(cpu_timed(loop.ask, BATCH)[1] for _ in range(1 if quick else 2))


def _peak_rate() -> float:
    """The multiplications a second that one core reaches in BLAS's product of large matrices."""
    matrix = torch.rand(1000, 1000, dtype=torch.float64)
    with one_thread():
        return len(matrix) ** 3 / min(timed(torch.mm, matrix, matrix)[1] for _ in range(8))
