"""The card's ceilings; then each job's time on CUDA, on the CPU, and by BoTorch on CUDA.

A job's row is rewritten as each time comes in. The quick measurements come first, so a stage that
runs out of time lacks only the slowest.
"""

import json
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch

from benchmarks.common import timed
from benchmarks.gpu import jobs
from benchmarks.gpu.session import Session
from gpsample.cli.checks import measured_crossover
from gpsample.core.devices import crossover

SECONDS_FILE = "seconds.json"  # our time for each job on the device, from which a profile starts


@dataclass
class Times:
    """What has been measured of a job, in seconds."""

    job: jobs.Job
    seconds: dict[str, float] = field(default_factory=dict)

    def words(self, has_card: bool) -> str:
        ours = self.seconds.get("device")
        parts = [] if ours is None else [f"{ours:.3g} s"]
        for side, label in ("cpu", "the CPU"), ("botorch", "BoTorch"):
            if (theirs := self.seconds.get(side)) is not None:
                ratio = f" ({theirs / ours:.3g} ×)" if ours else ""
                parts.append(f"{label} {theirs:.3g} s{ratio}")
        takes_card = self.job.work >= crossover()
        if (
            has_card
            and ours
            and "cpu" in self.seconds
            and takes_card != (ours < self.seconds["cpu"])
        ):
            parts.append("auto takes the slower")
        return "; ".join(parts)


def run(session: Session) -> None:
    device = session.device
    card = torch.cuda.get_device_name() if session.has_card else "no card"
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    session.report("machine", f"{card}, {torch.get_num_threads()} threads, {versions}")
    with session.check("ceilings") as notes:
        notes += _ceilings(device, size=256 if session.quick or not session.has_card else 8192)

    jobs.warm_up(device)
    table = {job: Times(job) for job in jobs.all_jobs(session.quick)}

    left_out: list[jobs.Job] = []

    def measure(side: str, job: jobs.Job, how: Callable[[jobs.Job], float]) -> None:
        if session.seconds_left < 0:
            left_out.append(job)
            session.report("out of time", f"{len(left_out)} times are not measured")
            return
        # More seeds than this side takes at once cost that many times as much.
        same = [t for t in table.values() if side in t.seconds and _scales(t.job, job, side)]
        try:
            seconds = same[0].seconds[side] * job.seeds / same[0].job.seeds if same else how(job)
        except Exception as error:
            session.fail(f"{job.name}, {side}", error)
        else:
            table[job].seconds[side] = seconds
            session.report(job.name, table[job].words(session.has_card))

    for job in table:
        measure("device", job, lambda job: job.ours(device))
        ours = {t.job.name: t.seconds["device"] for t in table.values() if "device" in t.seconds}
        session.rows.with_name(SECONDS_FILE).write_text(json.dumps(ours))
    *smaller, largest = table
    for job in smaller:
        measure("cpu", job, _on_the_cpu)
    for job in smaller:
        measure("botorch", job, lambda job: job.botorch(device))
    if session.has_card and session.seconds_left > 0:
        session.report("crossover", measured_crossover(torch.device(device)))
    measure("cpu", largest, _on_the_cpu)
    measure("botorch", largest, lambda job: job.botorch(device))


def _scales(measured: jobs.Job, job: jobs.Job, side: str) -> bool:
    """Whether the time of `job` on this `side` is a multiple of that of a `measured` one."""
    if side == "device" or not (isinstance(measured, jobs.Steps) and isinstance(job, jobs.Steps)):
        return False
    same_batches = side == "botorch" or measured.seeds_on_cpu == job.seeds_on_cpu
    return replace(measured, seeds=job.seeds) == job and same_batches


def _on_the_cpu(job: jobs.Job) -> float:
    """Seeds in lockstep get one core, and a model every core."""
    with _threads(1 if isinstance(job, jobs.Steps) else torch.get_num_threads()):
        return job.ours("cpu")


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _ceilings(device: str, size: int) -> list[str]:
    """The rates that bound every job: arithmetic, memory, launches and waits."""

    def least(work: Callable[[], object]) -> float:
        return min(timed(work)[1] for _ in range(3))

    double = torch.rand(size, size, dtype=torch.float64, device=device)
    single, copy, small = double.float(), torch.empty_like(double), double[0, :8].clone()
    return [
        f"float64 {2e-12 * size**3 / least(lambda: double @ double):.3g} TFLOP/s",
        f"float32 {2e-12 * size**3 / least(lambda: single @ single):.3g} TFLOP/s",
        f"copy {2e-9 * double.nbytes / least(lambda: copy.copy_(double)):.0f} GB/s",
        f"a launch {1e3 * least(lambda: [small.neg_() for _ in range(1000)]):.2g} µs",
        f"a wait {1e3 * least(lambda: [small[0].item() for _ in range(1000)]):.2g} µs",
    ]
