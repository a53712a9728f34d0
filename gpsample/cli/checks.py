"""The self-checks of an installation, which `gpsample doctor` prints."""

import importlib
import time
from collections.abc import Iterator

import torch

from gpsample import problems
from gpsample.core import CPU, limits
from gpsample.core.devices import crossover, work_of
from gpsample.engine.data.designs import Sobol
from gpsample.study.running.loop import run
from gpsample.study.study import Study
from gpsample_kernels import fused, lbfgsb, newton, steps
from gpsample_kernels.native import library, targets

EXERCISES = {"lbfgsb": lbfgsb.exercise, "newton": newton.exercise, "labels": steps.exercise}
"""The scalar loops that a GPU may run, and the exercise of each."""

_SAMPLE_COUNTS = (50, 100, 200, 400, 800, 1600)  # at which a step is timed on both devices
_MOST_REGRET = 0.1  # on Branin after 30 runs


def self_checks(device: torch.device) -> Iterator[tuple[str, str]]:
    """Yield each check's name and its verdict, which starts with "failed" if it did."""
    yield "free memory", f"{limits.available(device) / 1e9:.1f} GB"
    triton = _triton_version()
    yield "triton", triton or "not installed"
    for name in fused.NAMES:
        yield f"kernel {name}", _check_kernel(name, device, has_triton=bool(triton))
    for name, exercise in EXERCISES.items():
        yield f"loop {name} on the GPU", _check_loop(exercise, device)
    yield "optimising Branin", _check_branin(device)
    yield "compiled loops", _where_loops_are_kept()
    yield "crossover", measured_crossover(device)


def measured_crossover(device: torch.device) -> str:
    """Return in words the work from which a step is quicker on the GPU, which "auto" goes by."""
    if device.type != "cuda":
        return "not measured: needs CUDA"
    _step_seconds(_SAMPLE_COUNTS[0], device)  # which starts the card, and compiles
    for n in _SAMPLE_COUNTS:
        if _step_seconds(n, device) < _step_seconds(n, CPU):
            return (
                f"about {n} samples in 6 inputs; GPSAMPLE_CROSSOVER={work_of(1, n, 6):.1e} sets "
                f"that, and it is now {crossover():.1e}"
            )
    most = _SAMPLE_COUNTS[-1]
    return f"the CPU is quicker up to {most} samples; GPSAMPLE_CROSSOVER=inf keeps to it"


def _triton_version() -> str | None:
    try:
        return importlib.import_module("triton").__version__
    except ImportError:
        return None


def _check_kernel(name: str, device: torch.device, has_triton: bool) -> str:
    if device.type != "cuda":
        return "not used: needs CUDA"
    if not has_triton:
        return "not used: needs Triton"
    if not fused.enabled():
        return "not used: turned off"
    for dtype in (torch.float64, torch.float32):
        fault = fused.fault(name, device, dtype)
        if fault:
            return f"failed: {fault}"
    return "ok"


def _check_loop(exercise: targets.Exercise, device: torch.device) -> str:
    obstacle = targets.obstacle(device)
    if obstacle:
        return f"not used: {obstacle}"
    fault = targets.fault(device, exercise)
    return f"failed: {fault}" if fault else "ok"


def _where_loops_are_kept() -> str:
    path = library.cache_file()
    if path.exists():
        return f"kept in {path.parent}"
    return "not kept: set GPSAMPLE_CACHE to a folder that you can write to"


def _check_branin(device: torch.device) -> str:
    branin = problems.get("branin")
    study = run(branin, branin.space, "min", budget=30, device=device, progress=False)
    regret = study.y.min().item() - branin.optimum
    return "ok" if regret < _MOST_REGRET else f"failed: it ends {regret:.2g} too high"


def _step_seconds(n: int, device: torch.device) -> float:
    """The time that a cold step of EI takes on Hartmann6, from `n` samples."""
    problem = problems.get("hartmann6")
    study = Study(problem.space, "min", "ei", initial=Sobol(n), device=device)
    x = study.ask(n)
    study.tell(x, problem(x))
    started = time.perf_counter()
    study.ask()
    return time.perf_counter() - started
