"""The scalar loops as CUDA kernels: each against the host, and its time there and on the card.

Without a card they run in Numba's simulator, which shows only that they are right.
"""

import os
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch

from benchmarks.common import timed
from benchmarks.gpu import jobs
from benchmarks.gpu.session import Session
from gpsample.cli.checks import EXERCISES
from gpsample_kernels import lbfgsb, newton
from gpsample_kernels.native import targets
from gpsample_kernels.native.host import HOST, Target
from gpsample_kernels.quartic import Quartic

# Starts and variables. Newton's method is for the few that a fit has.
SIZES = {lbfgsb: [(8, 6), (512, 6), (8192, 6), (512, 1000)], newton: [(4, 8), (4096, 8), (256, 30)]}


def run(session: Session) -> None:
    if not session.has_card:
        _simulate(session)
        return
    card = torch.device("cuda", 0)
    obstacle = targets.obstacle(card)
    if obstacle:
        session.report("all", f"not used: {obstacle}")
        return
    for name, exercise in EXERCISES.items():
        with session.check(name):
            for items, size in (4, 1), (72, 5), (1000, 20):
                fault = targets.fault(card, exercise, items, size)
                assert not fault, f"{fault}, for {items} items of {size}"
    _time_rounds(session, targets.gpu_target(card))
    _time_steps(session)


def _time_rounds(session: Session, target: Target) -> None:
    """Report a round's time with its state on the `target`, and with it on the host."""
    for optimiser, sizes in SIZES.items():
        for starts, size in sizes[:1] if session.quick else sizes:
            name = optimiser.__name__.rpartition(".")[2]
            with session.check(f"a round of {name}: {starts:,} starts of {size:,}") as notes:
                seconds = partial(_round_seconds, optimiser.minimize, target.device, starts, size)
                notes.append(f"{1e6 * seconds(target):.0f} µs")
                notes.append(f"by way of the host {1e6 * seconds(HOST):.0f} µs")


def _round_seconds(
    minimize: Callable, device: torch.device, starts: int, size: int, target: Target
) -> float:
    """That of a round and its objective, which is on the `device`."""
    bowl = Quartic(size, device)
    objective = bowl.with_curvature if minimize is newton.minimize else bowl
    settings = bowl.search(starts) | {"rounds": 12, "target": target}
    runs = [timed(partial(minimize, objective, **settings)) for _ in range(3)]
    return min(seconds / (found.rounds + 1) for found, seconds in runs)


def _time_steps(session: Session) -> None:
    """Report what the loops on the card gain for whole steps."""
    jobs.Steps(2, 6).ours("cuda")
    for job in jobs.Steps(64, 6), jobs.Steps(64, 1000):
        if session.seconds_left < 0:
            return
        with session.check(job.name) as notes:
            notes.append(f"{job.ours('cuda'):.3g} s")
            with mock.patch.dict(os.environ, GPSAMPLE_CUDA_ROUNDS="0"):
                notes.append(f"by way of the host {job.ours('cuda'):.3g} s")


def _simulate(session: Session) -> None:
    os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    import cuda_simulator

    for name, exercise in EXERCISES.items():
        with session.check(f"{name}, simulated"):
            fault = cuda_simulator.fault(exercise, items=40, size=3)
            assert not fault, fault
    _time_rounds(session, HOST)  # only to see that the timing works
