"""The work that is timed and profiled: ours on either device, and BoTorch's."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import timed
from benchmarks.peers.botorch_loops import Lean
from benchmarks.peers.models import fit_botorch, predict_botorch
from gpsample.core.devices import work_of
from gpsample_kernels import Stream

HARTMANN = gs.problems.get("hartmann6")


class Job(Protocol):
    """Work with a `name`, whose `work` is what `device="auto"` goes by."""

    name: str
    work: float

    def ours(self, device: str) -> float:
        """Our seconds."""

    def botorch(self, device: str) -> float:
        """BoTorch's seconds."""


@dataclass(frozen=True)
class Fit:
    """A cold fit to Hartmann6, with a Gaussian kernel."""

    samples: int

    @property
    def name(self) -> str:
        return f"Fit {self.samples:,} samples"

    @property
    def work(self) -> float:
        return work_of(1, self.samples, 6)

    def ours(self, device: str) -> float:
        x = _uniform(self.samples, 6, device)
        return timed(gs.Kriging("gaussian").fit, x, HARTMANN(x))[1]

    def botorch(self, device: str) -> float:
        x = _uniform(self.samples, 6, device)
        return timed(fit_botorch, x, HARTMANN(x))[1]


@dataclass(frozen=True)
class Predict:
    """The mean and std at many points."""

    samples: int
    points: int

    @property
    def name(self) -> str:
        return f"Predict {self.points:,} points from {self.samples:,}"

    @property
    def work(self) -> float:
        return work_of(1, self.samples, 6)

    def ours(self, device: str) -> float:
        x, new = _uniform(self.samples + self.points, 6, device).split([self.samples, self.points])
        return timed(gs.Kriging("gaussian").fit(x, HARTMANN(x)).predict, new)[1]

    def botorch(self, device: str) -> float:
        x, new = _uniform(self.samples + self.points, 6, device).split([self.samples, self.points])
        chunk = 2048 if device == "cuda" else 512
        return timed(predict_botorch, fit_botorch(x, HARTMANN(x)), new, chunk)[1]


@dataclass(frozen=True)
class Steps:
    """One step of `ei` in batches of ten on Hartmann6, as the mean of two from 60 samples.

    One core takes seeds in small batches, and BoTorch one at a time. So their times are measured
    for those, and scaled up.
    """

    seeds: int
    dim: int

    @property
    def name(self) -> str:
        return f"{self.seeds:,} × `ei` in tens, {self.dim:,} inputs"

    @property
    def work(self) -> float:
        return work_of(self.seeds, 80, self.dim)

    @property
    def seeds_on_cpu(self) -> int:
        return min(self.seeds, 64 if self.dim < 100 else 16 if self.dim < 1000 else 4)

    def ours(self, device: str) -> float:
        seeds = self.seeds if device == "cuda" else self.seeds_on_cpu
        sizes = {"initial": gs.Sobol(60), "budget": 80, "batch": 10, "workers": 1}
        result, seconds = timed(
            gs.compare, self._problem, "ei", seeds=seeds, device=device, **sizes
        )
        assert result.failures.empty, result.failures.error.iloc[0]
        return seconds / 2 * self.seeds / seeds

    def botorch(self, device: str) -> float:
        x = _uniform(65, self.dim, device)
        loop = Lean([(0, 1)] * self.dim, seed=0)
        loop.low, loop.high = loop.low.to(x), loop.high.to(x)
        loop.tell(x, self._problem(x))
        return timed(loop.ask, 10)[1] * self.seeds

    @property
    def _problem(self) -> gs.problems.Problem:
        return gs.problems.get(f"hartmann6:dim={self.dim}")


def all_jobs(quick: bool) -> list[Job]:
    """The jobs, with those that take longest last."""
    if quick:
        return [Fit(100), Predict(100, 5000), Steps(1, 6), Steps(8, 6)]
    steps = [Steps(seeds, dim) for seeds in (1, 64, 1024) for dim in (6, 100, 1000)]
    return [Fit(1000), Predict(1000, 100_000), *steps, Fit(10_000)]


def warm_up(device: str) -> None:
    """Pay for imports, the card's start and compiling, so that no job does."""
    for job in Predict(300, 5000), Steps(2, 6):
        job.ours(device)
    Predict(30, 100).botorch(device)


def _uniform(count: int, dim: int, device: str) -> Tensor:
    return Stream.from_seeds(torch.zeros(1, dtype=torch.long, device=device)).uniform(count, dim)[0]
