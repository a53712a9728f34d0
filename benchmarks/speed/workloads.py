"""The work that has a target for its speed. Each is timed in a process of its own.

This file imports nothing but gpsample's public names, so that it runs on the last release too.
"""

import gc
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import gpsample as gs

BATCH = 10


def upper_bound(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """A criterion as a user writes one."""
    return 2 * std - mean


class Batches(NamedTuple):
    """So many `seeds` in lockstep on Hartmann6 among `dim` inputs, ten points at a time."""

    strategy: str | Callable[..., Tensor] | None
    dim: int
    seeds: int
    initial: int
    budget: int

    @property
    def problem(self) -> Any:
        return gs.problems.get("hartmann6", dim=self.dim)

    def prepare(self, first_seed: int, quick: bool, device: str) -> Callable[[], dict[str, float]]:
        """Return the work, which gives its number of `steps` for one seed, and its regret."""

        def run(seeds: int, budget: int) -> dict[str, float]:
            result = gs.compare(
                self.problem,
                {"strategy": self.strategy},
                seeds=range(first_seed, first_seed + seeds),
                initial=self.initial,
                budget=budget,
                batch=BATCH,
                workers=1,
                device=device,
                progress=False,
            )
            steps = seeds * (budget - self.initial) / BATCH
            return {"steps": steps, "regret": result.finals.regret.median()}

        run(1, self.initial + 2)  # nobody pays for an import
        if quick:
            return lambda: run(1, self.initial + BATCH)
        return lambda: run(self.seeds, self.budget)


def curves(x: Tensor, count: int = 1000) -> Tensor:
    """Three Lorentzian lines and a level, at `count` places, for 10 parameters."""
    places = torch.linspace(0, 1, count)
    size, place, width = x[:, :9].view(-1, 3, 3, 1).unbind(2)
    centre = 0.1 + 0.24 * place + 0.28 * torch.arange(3)[:, None]
    lines = (0.4 + size) / (1 + ((places - centre) / (0.03 + 0.07 * width)) ** 2)
    return lines.sum(1) + x[:, 9:]


class CurveSteps(NamedTuple):
    """Ten single steps of one study of `curves`, around 100 runs."""

    goal: str
    derived: dict[str, str] | None = None

    def prepare(self, first_seed: int, quick: bool, device: str) -> Callable[[], dict[str, float]]:
        """Return the work, which gives its number of `steps`."""
        settings = {} if self.derived is None else {"derived": self.derived}
        study = gs.Study([(0, 1)] * 10, self.goal, seed=first_seed, device=device, **settings)
        runs = 30 if quick else 95
        gs.advance(study, curves, budget=runs, batch=5, vectorized=True, progress=False)
        steps = 1 if quick else 10

        def run() -> dict[str, float]:
            for _ in range(steps):
                x = study.ask()
                study.tell(x, curves(x))
            return {"steps": steps}

        return run


WORKLOADS: dict[str, Batches | CurveSteps] = {
    "`ei`, 6 inputs": Batches("ei", 6, seeds=32, initial=20, budget=120),
    "A criterion of your own, 6 inputs": Batches(upper_bound, 6, seeds=32, initial=20, budget=120),
    "`ei`, 100 inputs": Batches("ei", 100, seeds=8, initial=30, budget=200),
    "`ei`, 1,000 inputs": Batches("ei", 1000, seeds=4, initial=30, budget=100),
    "The default, 6 inputs": Batches(None, 6, seeds=16, initial=20, budget=120),
    "The default, 100 inputs": Batches(None, 100, seeds=8, initial=30, budget=200),
    "The default, 1,000 inputs": Batches(None, 1000, seeds=4, initial=30, budget=100),
    "`qei`, 6 inputs": Batches("qei", 6, seeds=16, initial=20, budget=120),
    "`nei`, 6 inputs": Batches("nei", 6, seeds=16, initial=20, budget=120),
    "`thompson`, 6 inputs": Batches("thompson", 6, seeds=8, initial=20, budget=120),
    "`kg`, 6 inputs": Batches("kg", 6, seeds=4, initial=20, budget=70),
    "A whole curve": CurveSteps("approximate"),
    "A derived peak": CurveSteps("min:peak", derived={"peak": "max(y)"}),
}


@contextmanager
def counting_work(figures: dict[str, float]) -> Iterator[None]:
    """Add up the `multiplications` that the compiled loops say they do, if there are such loops."""
    functions = sys.modules.get("gpsample_kernels.native.functions")
    if functions is None:
        yield
        return
    call = functions.loop.__call__
    figures["multiplications"] = 0

    def counted(*arguments: Any, work: float = 0) -> None:
        figures["multiplications"] += work
        call(*arguments, work=work)

    functions.loop.__call__ = counted
    yield
    functions.loop.__call__ = call


def measure(name: str, first_seed: int, quick: bool, device: str) -> dict[str, float]:
    """Return the workload's own figures, with its CPU `seconds` and the process's peak `bytes`."""
    work = WORKLOADS[name].prepare(first_seed, quick, device)
    gc.collect()
    figures: dict[str, float] = {}
    clock = time.process_time if device == "cpu" else time.perf_counter
    with counting_work(figures):
        started = clock()
        figures |= work()
        figures["seconds"] = clock() - started
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return figures | {"bytes": 1024 * int(peak)}


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
