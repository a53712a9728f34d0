"""Self-checks of an installation."""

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
from gpsample_kernels import fused

_SIZES = 50, 100, 200, 400, 800, 1600


def self_checks(device: torch.device) -> Iterator[tuple[str, str]]:
    """Each check's name and verdict, which starts with "failed" if it did."""
    yield "free memory", f"{limits.available(device) / 1e9:.1f} GB"
    try:
        triton = importlib.import_module("triton").__version__
    except ImportError:
        triton = None
    yield "triton", triton or "not installed"
    for name in fused.NAMES:
        if device.type != "cuda":
            verdict = "not used: needs CUDA"
        elif not (triton and fused.enabled()):
            verdict = "not used: " + ("turned off" if triton else "needs Triton")
        else:
            faults = (fused.fault(name, device, dtype) for dtype in (torch.float64, torch.float32))
            verdict = next((f"failed: {fault}" for fault in faults if fault), "ok")
        yield f"kernel {name}", verdict
    branin = problems.get("branin")
    study = run(branin, branin.space, "min", budget=30, device=device, progress=False)
    regret = study.y.min().item() - branin.optimum
    yield "optimising Branin", "ok" if regret < 0.1 else f"failed: it ends {regret:.2g} too high"
    yield "crossover", measured_crossover(device)


def measured_crossover(device: torch.device) -> str:
    """The work from which a step is quicker on the GPU, as the setting that "auto" goes by."""
    if device.type != "cuda":
        return "not measured: needs CUDA"
    _step_seconds(_SIZES[0], device)  # which starts the card, and compiles
    for n in _SIZES:
        if _step_seconds(n, device) < _step_seconds(n, CPU):
            found = f"GPSAMPLE_CROSSOVER={work_of(1, n, 6):.1e}"
            return (
                f"about {n} samples in 6 inputs; {found} sets that, and it is now {crossover():.1e}"
            )
    return f"the CPU is quicker up to {_SIZES[-1]} samples; GPSAMPLE_CROSSOVER=inf keeps to it"


def _step_seconds(n: int, device: torch.device) -> float:
    """Of a cold step of EI on Hartmann6, from `n` samples."""
    problem = problems.get("hartmann6")
    study = Study(problem.space, "min", "ei", initial=Sobol(n), device=device)
    study.tell(x := study.ask(n), problem(x))
    started = time.perf_counter()
    study.ask()
    return time.perf_counter() - started
