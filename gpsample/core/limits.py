"""The largest sizes that gpsample takes on, so that a job too large is refused before it starts."""

from pathlib import Path

import torch

from gpsample.core.errors import InputError
from gpsample_kernels.chunks import free_bytes

MOST_SAMPLES = 1_000_000  # distinct designs in a model
MOST_EXACT = 20_000  # in one that has no moving window
SLOW_EXACT = 5_000  # beyond which studies and table commands take a window
MOST_WINDOW = 2_000  # samples
MOST_INPUTS = 10_000
MOST_BATCH = 10_000  # points chosen in one step
MOST_LEVELS = 5  # of fidelity
MOST_SEEDS = 10_000
MOST_POOL = 1_000_000  # listed candidates
MOST_CANDIDATES = 20_000_000  # for one seed in one step
_SURELY_FITS = 2e8  # bytes, below which it is not worth asking what is free
_BYTES_PER_NUMBER = 8
_MATRICES_PER_FIT = 4  # of n × n, which an exact model holds at once


def at_most(count: int, most: int, what: str, advice: str) -> None:
    """Refuse `count` of `what` if that is above `most`."""
    if count > most:
        raise InputError(f"{count:,} {what} are beyond the limit of {most:,}; {advice}.")


def require_inputs(count: int) -> None:
    """Refuse too many inputs."""
    at_most(count, MOST_INPUTS, "inputs", "leave out those that cannot matter")


def require_pool(count: int) -> None:
    """Refuse too many listed candidates."""
    at_most(count, MOST_POOL, "candidates", "give a part of them")


def require_memory(numbers: float, device: torch.device, what: str, advice: str) -> None:
    """Refuse `what` if it needs more float64 `numbers` than `device` has room for."""
    needed = _BYTES_PER_NUMBER * numbers
    if needed <= _SURELY_FITS:
        return
    free = available(device)
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:.1f} GB, but {device} has {free / 1e9:.1f} GB free; "
            f"{advice}."
        )


def require_model(models: int, samples: int, device: torch.device, exact: bool) -> None:
    """Refuse `models` of so many `samples` each, if they are too many or too large."""
    advice = "use fewer, or the strategy lola-voronoi, which needs no model"
    at_most(samples, MOST_SAMPLES, "samples in one model", advice)
    if exact:
        require_exact(models, samples, device)


def require_exact(models: int, samples: int, device: torch.device) -> None:
    """Refuse models that factorise all their samples at once, if those are too many."""
    advice = "use fewer, or plain Kriging with a moving window, as gs.Kriging(window=100)"
    at_most(samples, MOST_EXACT, "samples in an exact model", advice)
    subject = "A model" if models == 1 else f"A batch of {models} models"
    advice = "use fewer samples or a moving window"
    if models > 1:
        advice += ", or fewer seeds or outputs at once"
    numbers = _MATRICES_PER_FIT * models * samples**2
    require_memory(numbers, device, what=f"{subject} of {samples:,} samples", advice=advice)


def available(device: torch.device) -> float:
    """Return the bytes that are free on `device`, within a container's limit if there is one."""
    if device.type == "cuda":
        return free_bytes(device)
    import psutil

    try:
        allowed = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # no such file, or "max"
        return psutil.virtual_memory().available
    used = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, allowed - used)
