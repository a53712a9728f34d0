"""Self-checks of an installation."""

import importlib
from collections.abc import Iterator

import torch

from gpsample import problems
from gpsample.core import limits
from gpsample.running.loop import run
from gpsample_kernels import fused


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
